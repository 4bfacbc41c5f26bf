/** Turns configuration that is a set of paths, such as the environment, into the nested object that a `Shape` describes. */
import * as ConfigProvider from "effect/ConfigProvider"
import * as Effect from "effect/Effect"
import { fold, invalid, isInvalid, unknownKey, unknownOption } from "../../../internal/options/invalid.ts"
import { isRecord, membersOf, type Shape, toBoolean } from "../../../internal/options/options.ts"
import { fieldAt, type Path } from "./names.ts"

export type Leaf = readonly [Path, string]

/** How many parts a variable's name may have, after the prefix. */
const MOST_WORDS = 40

const leavesAt = (
  provider: ConfigProvider.ConfigProvider,
  base: ConfigProvider.Path,
  path: ConfigProvider.Path
): Effect.Effect<Array<Leaf>, ConfigProvider.SourceError> =>
  Effect.flatMap(provider.load([...base, ...path]), (node) => {
    if (node === undefined) return Effect.succeed([])
    if (path.length > MOST_WORDS) return Effect.succeed([[path.map(String), "?"]])
    const own: Array<Leaf> = node.value === undefined ? [] : [[path.map(String), node.value]]
    if (node._tag === "Array" && node.length > 10_000)
      return Effect.succeed([[[...path.map(String), String(node.length - 1)], "?"]])
    const children: ConfigProvider.Path =
      node._tag === "Record" ? [...node.keys] : node._tag === "Array" ? [...Array(node.length).keys()] : []
    return Effect.map(
      Effect.forEach(children, (child) => leavesAt(provider, base, [...path, child])),
      (nested) => own.concat(nested.flat())
    )
  })

/** Every value under `prefix`. The environment splits its names at underscores, and other providers do not. */
export const leavesUnder = (prefix: string): Effect.Effect<Array<Leaf>, ConfigProvider.SourceError> =>
  ConfigProvider.ConfigProvider.use((provider) =>
    Effect.flatMap(leavesAt(provider, prefix.split("_").filter(Boolean), []), (leaves) =>
      leaves.length > 0 ? Effect.succeed(leaves) : leavesAt(provider, [prefix], [])
    )
  )

const nameFrom = (words: Path): string => {
  const name = words.join("_")
  return name === name.toUpperCase() ? name.toLowerCase() : name
}

/** Where a leaf belongs, and its value there. */
const place = (
  shape: Shape,
  words: Path,
  value: string,
  label: string,
  trail: Path
): readonly [ReadonlyArray<string | number>, unknown] => {
  const options = membersOf(shape)
  if (words.length === 0 && trail.length > 0 && options.every(({ _tag }) => _tag === "Struct" || _tag === "Dictionary"))
    throw unknownOption(label, value, `a setting inside ${trail.join(".")}`)
  const isOpen = options.some(({ _tag }) => _tag === "Any")
  // A fallback may be any text, but FALLBACK=off is a switch, as for every other stage.
  if (words.length === 0 && isOpen && options.length > 1) return [[], toBoolean(value) ?? value.trim()]
  if (words.length === 0) return [[], options.some(({ _tag }) => _tag === "List") ? value.split(",") : value.trim()]
  const within = (key: string | number, inner: Shape, used: number): ReturnType<typeof place> => {
    const [path, placed] = place(inner, words.slice(used), value, label, [...trail, String(key)])
    return [[key, ...path], placed]
  }
  for (const option of options) {
    if (option._tag === "Struct") {
      const field = fieldAt(option.fields, words)
      if (field !== undefined) return within(field[0], option.fields[field[0]]!.shape, field[1])
      if (!isOpen)
        throw unknownKey(label, words.slice(0, trail.length === 0 ? 2 : 4).join("_"), value, Object.keys(option.fields))
    }
    if (option._tag === "List" && /^\d{1,4}$/.test(words[0]!)) return within(Number(words[0]), option.item, 1)
    if (option._tag === "Dictionary" && option.item._tag === "Struct") {
      // The policy's name is the words before the first stage: USER_SEARCH_RETRY_RETRIES sets retry.retries of user_search.
      const { fields } = option.item
      const startsOption = (index: number): boolean => {
        const [name, length] = fieldAt(fields, words.slice(index)) ?? []
        // A switch can only be the last word, so LOAD_BALANCE_RETRY is about load_balance.
        return name !== undefined && (fields[name]!.shape._tag !== "Boolean" || index + length! === words.length)
      }
      const end = words.findIndex((_, index) => index > 0 && startsOption(index))
      return within(nameFrom(words.slice(0, Math.max(1, end))), option.item, Math.max(1, end))
    }
  }
  if (/^\d+$/.test(words[0]!) && options.some(({ _tag }) => _tag === "List"))
    throw unknownOption(label, value, `an index below 10000 in ${trail.join(".")}`)
  if (isOpen) return [words.map((word) => nameFrom([word])), value]
  throw unknownOption(label, value, `no option inside ${trail.join(".")}, which takes a single value`)
}

type Node = Record<string | number, unknown>

/** `baseAt` gives what the defaults have at a path. A list starts from that, so that one of its values can be set alone. */
export const nest = (
  shape: Shape,
  leaves: ReadonlyArray<Leaf>,
  prefix: string,
  baseAt: (path: ReadonlyArray<string | number>) => unknown
): unknown => {
  // No prototypes, since the names come from outside.
  const root: Node = Object.create(null)
  const lists: Array<readonly [Array<unknown>, unknown]> = []
  for (const [words, text] of leaves) {
    const label = [prefix, ...words].filter(Boolean).join("_")
    if (words.length > MOST_WORDS) throw unknownOption(label, text, `a name of at most ${MOST_WORDS} parts`)
    const [path, value] = place(shape, words, text, label, [])
    const clash = (): Error =>
      invalid(label, text, `only one setting of ${path.join(".")}, and none of what contains it`)
    if (path.at(-1) === "fallback" && baseAt(path) && /^(?:none|null|(?:dis|en)abled?|[01])$/i.test(String(value)))
      throw invalid(label, text, `off or on, or ${label}_WITH to give this text`)
    if (value === true) {
      if (baseAt(path)) continue
      throw invalid(label, text, `a fallback in the defaults to switch on, or ${label}_WITH to give this text`)
    }
    let parent = root
    path.slice(0, -1).forEach((key, depth) => {
      // RETRY=true says no more than RETRY_RETRIES=3 does.
      if (parent[key] === undefined || toBoolean(parent[key]) === true) {
        const node: unknown = (parent[key] = typeof path[depth + 1] === "number" ? [] : Object.create(null))
        if (Array.isArray(node)) lists.push([node, baseAt(path.slice(0, depth + 1))])
      }
      if (!isRecord(parent[key]) && !Array.isArray(parent[key])) throw clash()
      parent = parent[key] as Node
    })
    if (parent[path.at(-1)!] !== undefined) throw clash()
    parent[path.at(-1)!] = value
  }
  for (const [list, base] of lists)
    for (const [index, item] of Array.isArray(base) ? base.entries() : [])
      list[index] = isRecord(item) ? { ...item, ...(list[index] as object) } : (list[index] ?? item)
  return root
}

/** Runs `read`. If an option is wrong, the message names the variable that set it. */
export const namingVariables = <A>(read: () => A, leaves: ReadonlyArray<Leaf>, prefix: string): A => {
  try {
    return read()
  } catch (error) {
    if (!isInvalid(error)) throw error
    const [words] = leaves.find(([each]) => fold(each.join("")) === fold(error.option.replace(/[.[\]]/g, ""))) ?? []
    const variable = words && [prefix, ...words].filter(Boolean).join("_")
    throw variable === undefined ? error : Object.assign(error, { message: `${error.message} (in ${variable})` })
  }
}
