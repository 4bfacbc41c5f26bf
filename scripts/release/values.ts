/** Every export, method and option that a release had at run time is still there. */
import { Effect } from "effect"
import { type Build, load } from "./builds.ts"
import type { Comparison, Verdict } from "./part.ts"
import { type Api, objectsOf, readersOf } from "./samples.ts"

const isObject = (value: unknown): value is Record<PropertyKey, unknown> => Object(value) === value

const settle = async (make: () => unknown): Promise<unknown> => {
  const made = make()
  return Effect.isEffect(made) ? Effect.runPromise(made as Effect.Effect<unknown>) : made
}

/** The methods of an object, and those of the objects that it holds. Inherited ones count too. */
const methodsOf = (value: unknown, path: string, depth = 2): Array<string> => {
  if (!isObject(value) || depth === 0 || Effect.isEffect(value)) return []
  const keys: Array<string | symbol> = []
  const builtIn: Array<unknown> = [Object.prototype, Function.prototype, Array.prototype, null]
  for (let owner = value; !builtIn.includes(owner); owner = Object.getPrototypeOf(owner))
    keys.push(...Reflect.ownKeys(owner))
  return keys
    .filter((key) => (typeof key === "symbol" ? key === Symbol.asyncDispose : key !== "constructor"))
    .flatMap((key) => {
      const inner = `${path}.${String(key)}`
      return typeof value[key] === "function" ? [inner] : methodsOf(value[key], inner, depth - 1)
    })
}

const schemaPaths = (schema: unknown, path: string, definitions: Record<string, unknown>): Array<string> => {
  if (!isObject(schema)) return []
  const { $ref, additionalProperties, allOf = [], anyOf = [], items, oneOf = [], properties = {} } = schema
  const forms = [typeof $ref === "string" && definitions[$ref.split("/").at(-1)!], allOf, anyOf, oneOf].flat()
  return [
    ...((schema.enum ?? []) as Array<string>).map((choice) => `${path} = ${choice}`),
    ...Object.entries(properties as object).flatMap(([key, inner]) => [
      `${path}.${key}`,
      ...schemaPaths(inner, `${path}.${key}`, definitions)
    ]),
    ...[items, additionalProperties].flatMap((inner) => schemaPaths(inner, `${path}.*`, definitions)),
    ...forms.flatMap((form) => schemaPaths(form, path, definitions))
  ]
}

/** Gives an unknown option, reads the known ones from the error, and does the same inside each of those. */
const optionPaths = async (read: (options: unknown) => unknown, path: string): Promise<Array<string>> => {
  const message = await settle(() => read({ "?": 0 })).then(
    () => "",
    (error: Error) => error.message
  )
  const known = /^Unknown option \S*\? .*?one of ([\w, ]+)/.exec(message)?.[1]?.split(", ") ?? []
  const paths: Array<string> = []
  for (const key of known)
    paths.push(
      `${path}.${key}`,
      ...(await optionPaths((options) => read({ [key]: options }), `${path}.${key}`)),
      ...(await optionPaths((options) => read({ [key]: [options] }), `${path}.${key}.*`)),
      ...(await optionPaths((options) => read({ [key]: { a: options } }), `${path}.${key}.*`))
    )
  return paths
}

/** What each source shows of a build. A source that is broken shows nothing. */
const surfaceOf = async (build: Build): Promise<Map<string, Array<string>>> => {
  const surface = new Map<string, Array<string>>()
  const add = async (source: string, list: () => Array<string> | Promise<Array<string>>): Promise<void> =>
    void surface.set(
      source,
      await Promise.resolve()
        .then(list)
        .catch(() => [])
    )

  const api = {} as Api
  for (const entry of build.entries.keys()) {
    const module = await load<object>(build, entry)
    Object.assign(api, module)
    await add(`export of ${entry}`, () =>
      Object.entries(module).flatMap(([name, value]) => [
        name,
        ...(isObject(value) && value[Symbol.toStringTag] === "Module"
          ? Object.keys(value).map((key) => `${name}.${key}`)
          : [])
      ])
    )
  }
  for (const [name, make] of Object.entries(objectsOf(api)))
    await add(`method of ${name}`, async () => methodsOf(await settle(make), ""))
  for (const [name, read] of Object.entries(readersOf(api)))
    await add(`option of ${name}`, () => optionPaths(read as (options: unknown) => unknown, ""))
  for (const name of ["Spec", "PoliciesConfig"] as const)
    await add(`option in ${name}.jsonSchema()`, () => {
      const schema = api[name].jsonSchema()
      return schemaPaths(schema, "", schema.$defs as Record<string, unknown>)
    })
  return surface
}

export const checkValues = async ({ released, today }: Comparison): Promise<Verdict> => {
  const [before, after] = [await surfaceOf(released), await surfaceOf(today)]
  const problems = [...before].flatMap(([source, names]) => {
    if (names.length === 0) return `Found no ${source} in the release, so there is nothing to compare`
    const gone = new Set(names.filter((name) => !after.get(source)?.includes(name)))
    return gone.size === 0 ? [] : `Gone: ${source}: ${[...gone].join(", ")}`
  })
  return { summary: `${[...before.values()].flat().length} exports, methods and options`, problems }
}
