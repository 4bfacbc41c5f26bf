/**
 * Each option is declared once, as a `Kind`. The same declaration checks a combinator's arguments, reads text from the
 * environment, and gives the spec its Schema.
 */
import * as Effect from "effect/Effect"
import * as Schedule from "effect/Schedule"
import { toMillis } from "./duration.ts"
import { fold, invalid, type InvalidOptionsError, isInvalid, oneOf, unknownKey } from "./invalid.ts"

/** What an option looks like as data. `Code` is for functions and Schedules, which data cannot hold. */
export type Shape =
  | { readonly _tag: "Duration" | "Rate" | "Boolean" | "Text" | "Any" | "Code" }
  | { readonly _tag: "Number"; readonly integer: boolean; readonly min: number }
  | { readonly _tag: "Choice"; readonly values: ReadonlyArray<string> }
  | { readonly _tag: "Struct"; readonly fields: Fields }
  | { readonly _tag: "List" | "Dictionary"; readonly item: Shape }
  | { readonly _tag: "Union"; readonly members: ReadonlyArray<Shape> }

export interface Kind<out T> {
  readonly shape: Shape
  /** Throws `InvalidOptionsError`. What it returns is valid input again. */
  readonly read: (value: unknown, path: string) => T
}

export type Fields = Readonly<Record<string, Kind<unknown>>>
export type Given<F extends Fields> = { readonly [K in keyof F]?: F[K] extends Kind<infer T> ? T : never }

/** A share from 0 to 1, or a percentage such as `"50%"`. */
export type RateInput = number | `${number}%`

export const at = (path: string, key: string): string => (path === "" ? key : `${path}.${key}`)

export const scalar = <T>(shape: Shape, allowed: string, parse: (value: unknown) => T | undefined): Kind<T> => ({
  shape,
  read: (value, path) => {
    const parsed = parse(value)
    if (parsed === undefined) throw invalid(path, value, allowed)
    return parsed
  }
})

// "1.000" and "1,000" are one in some countries and a thousand in others.
const decimal = /^(?![1-9]\d{0,2}\.000$)\+?(?:\d+(?:\.\d+)?|\.\d+)(?:e[+-]?\d+)?$/i

export const toNumber = (value: unknown): number => {
  if (typeof value === "number") return value
  if (typeof value !== "string" || value.length > 100) return NaN
  const text = value.trim()
  return text.toLowerCase() === "infinity" ? Infinity : decimal.test(text) ? Number(text) : NaN
}

export const toBoolean = (value: unknown): boolean | undefined => {
  if (typeof value === "boolean") return value
  const word = typeof value === "string" ? value.trim().toLowerCase() : ""
  return /^(?:true|yes|on)$/.test(word) ? true : /^(?:false|no|off)$/.test(word) ? false : undefined
}

/** A whole number. With a `max` of Infinity, Infinity itself is allowed. */
export const integer = (min: number, max: number = Number.MAX_SAFE_INTEGER): Kind<number> =>
  scalar(
    { _tag: "Number", integer: true, min },
    max < Number.MAX_SAFE_INTEGER ? `a whole number from ${min} to ${max}` : `a whole number of ${min} or more`,
    (value) => {
      const number = toNumber(value)
      return number >= min && number <= max && Math.floor(number) === number ? number : undefined
    }
  )

export const amount = (min: number): Kind<number> =>
  scalar({ _tag: "Number", integer: false, min }, `a finite number of ${min} or more`, (value) => {
    const number = toNumber(value)
    return number >= min && number < Infinity ? number : undefined
  })

/** "1.500ms" is 1.5 ms, but is 1,500 ms where thousands are written with a dot. */
const doubtful = /(?<![\d.])[1-9]\d{0,2}\.\d{3}(?!\d)/
const MOST_DOUBTS = 20
const doubted = new Set<string>()

const warnIfDoubtful = (text: string, millis: number, path: string): void => {
  if (!doubtful.test(text) || doubted.has(text) || doubted.size === MOST_DOUBTS) return
  doubted.add(text)
  // Options are read outside any Effect, so there is no logger.
  // oxlint-disable-next-line no-console
  console.warn(`effect-resilience reads ${path} = "${text}" as ${millis} ms. Write thousands without a dot.`)
}

const durationKind = (what: string, accepts: (millis: number) => boolean): Kind<number> => ({
  shape: { _tag: "Duration" },
  read: (value, path) => {
    const millis = toMillis(value)
    if (millis !== undefined && accepts(millis)) {
      if (typeof value === "string") warnIfDoubtful(value, millis, path)
      return millis
    }
    const bare = typeof value === "string" && millis === undefined ? toNumber(value) : NaN
    const forms =
      bare > 0
        ? `text with a unit, such as "${bare}ms" or "${bare}s"`
        : 'a number of milliseconds, or text with a unit such as "5s"'
    throw invalid(path, value, `${what}: ${forms}`)
  }
})

/** Zero to Infinity. */
export const wait = /* @__PURE__ */ durationKind("a duration", () => true)
/** Zero or more, and finite. */
export const delay = /* @__PURE__ */ durationKind("a finite duration", (millis) => millis < Infinity)
/** Above zero, up to Infinity. */
export const limit = /* @__PURE__ */ durationKind("a duration above zero", (millis) => millis > 0)
/** Above zero, and finite. */
export const span = /* @__PURE__ */ durationKind(
  "a finite duration above zero",
  (millis) => millis > 0 && millis < Infinity
)

const rateKind = (range: string, accepts: (rate: number) => boolean): Kind<number> =>
  scalar({ _tag: "Rate" }, `a rate ${range}, such as 0.5 or "50%"`, (value) => {
    const percent = typeof value === "string" && value.trimEnd().endsWith("%")
    const rate = percent ? Number((toNumber(value.trimEnd().slice(0, -1)) / 100).toPrecision(15)) : toNumber(value)
    return rate <= 1 && accepts(rate) ? rate : undefined
  })

export const rate = /* @__PURE__ */ rateKind("from 0 to 1", (value) => value >= 0)
export const positiveRate = /* @__PURE__ */ rateKind("above 0 and at most 1", (value) => value > 0)

export const boolean = /* @__PURE__ */ scalar({ _tag: "Boolean" }, "true or false", toBoolean)
export const text = /* @__PURE__ */ scalar({ _tag: "Text" }, "a string", (value) =>
  typeof value === "string" ? value : undefined
)
export const anything: Kind<unknown> = { shape: { _tag: "Any" }, read: (value) => value }

export const choice = <const T extends string>(...values: ReadonlyArray<T>): Kind<T> => ({
  shape: { _tag: "Choice", values },
  read: (value, path) => {
    if (values.includes(value as T)) return value as T
    const match = typeof value === "string" ? values.find((known) => fold(known) === fold(value)) : undefined
    if (match === undefined) throw invalid(path, value, oneOf(values, value))
    return match
  }
})

export const code = <T>(allowed: string, is: (value: unknown) => boolean): Kind<T> =>
  scalar({ _tag: "Code" }, allowed, (value) => (is(value) ? (value as T) : undefined))

export const callback = <T>(): Kind<T> => code("a function", (value) => typeof value === "function")
// A promise is always truthy, so an async predicate would choose everything.
export const predicate = code<(value: unknown) => boolean>(
  "a function that gives true or false, and is not async",
  (value) =>
    typeof value === "function" && (value as { [Symbol.toStringTag]?: string })[Symbol.toStringTag] !== "AsyncFunction"
)

export const isRecord = (value: unknown): value is Readonly<Record<string, unknown>> => {
  if (typeof value !== "object" || value === null) return false
  const prototype: unknown = Object.getPrototypeOf(value)
  // The last test is for objects from another realm.
  return prototype === Object.prototype || prototype === null || Object.getPrototypeOf(prototype) === null
}

export const struct = <F extends Fields>(fields: F): Kind<Given<F>> => {
  const kinds = new Map(Object.entries(fields))
  return {
    shape: { _tag: "Struct", fields },
    read: (value, path) => {
      if (!isRecord(value)) throw invalid(path, value, `an object with any of ${[...kinds.keys()].join(", ")}`)
      const given: Record<string, unknown> = {}
      for (const key in value) {
        const kind = kinds.get(key)
        if (kind === undefined) throw unknownKey(at(path, key), key, value[key], [...kinds.keys()])
        // An explicit undefined is kept: in an override it takes an option back to its default.
        given[key] = value[key] === undefined ? undefined : kind.read(value[key], at(path, key))
      }
      return given as Given<F>
    }
  }
}

export const list = <T>(item: Kind<T>): Kind<ReadonlyArray<T>> => ({
  shape: { _tag: "List", item: item.shape },
  read: (value, path) => {
    if (!Array.isArray(value)) throw invalid(path, value, "an array")
    return Array.from(value, (entry: unknown, index) => item.read(entry, `${path}[${index}]`))
  }
})

export const dictionary = <T>(item: Kind<T>): Kind<Readonly<Record<string, T>>> => ({
  shape: { _tag: "Dictionary", item: item.shape },
  read: (value, path) => {
    if (!isRecord(value)) throw invalid(path, value, "an object with an entry for each name")
    return Object.fromEntries(Object.entries(value).map(([key, entry]) => [key, item.read(entry, at(path, key))]))
  }
})

/** Reads with `first` when `picks` says so, so that an error speaks of the form that was meant. */
export const either = <A, B>(picks: (value: unknown) => boolean, first: Kind<A>, second: Kind<B>): Kind<A | B> => ({
  shape: { _tag: "Union", members: [first.shape, second.shape] },
  read: (value, path) => (picks(value) ? first : second).read(value, path)
})

export const orBoolean = <T>(kind: Kind<T>): Kind<T | boolean> =>
  either((value) => toBoolean(value) !== undefined, boolean, kind)

export const required = <T>(value: T | undefined, path: string, allowed: string): T => {
  if (value === undefined) throw invalid(path, undefined, allowed)
  return value
}

export type Displacements = Readonly<Record<string, ReadonlyArray<string>>>

export const membersOf = (shape: Shape): ReadonlyArray<Shape> =>
  shape._tag === "Union" ? shape.members.flatMap(membersOf) : [shape]

/** Lays one option's `change` over its value `before`. `true` only turns it on, and a backoff that names its `type` is whole. */
export const merged = (shape: Shape | undefined, before: unknown, change: unknown): unknown => {
  const inner = shape && membersOf(shape).find((member) => member._tag === "Struct")
  const isPart = inner?.fields.type !== undefined && isRecord(change) && change.type === undefined
  if (isPart && Schedule.isSchedule(before))
    throw invalid("backoff", change, "a type too: the backoff in force is a Schedule, which has no options to change")
  if (inner === undefined || !isRecord(before)) return change
  if (change === true) return before
  return isRecord(change) && change.type === undefined ? overlay(before, change, inner.fields) : change
}

/** Lays `changes` over `base`, at any depth of `fields`. An option that changes drops those that it `displaces`. */
export const overlay = <T extends object>(base: T, changes: T, fields: Fields, displaces: Displacements = {}): T => {
  const [kept, laid]: [Record<string, unknown>, Record<string, unknown>] = [{ ...(base as object) }, {}]
  for (const [key, value] of Object.entries(changes)) {
    laid[key] = merged(fields[key]?.shape, kept[key], value)
    if (value === undefined || value === kept[key] || !Object.hasOwn(displaces, key)) continue
    for (const rival of displaces[key]!) delete kept[rival]
  }
  return { ...kept, ...laid } as T
}

/** Runs code that reads options, with bad options as a typed failure. */
export const reading = <A>(read: () => A): Effect.Effect<A, InvalidOptionsError> =>
  Effect.suspend(() => {
    try {
      return Effect.succeed(read())
    } catch (error) {
      return isInvalid(error) ? Effect.fail(error) : Effect.die(error)
    }
  })
