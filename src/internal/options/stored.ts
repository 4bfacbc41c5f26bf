/** Checks data that a release has stored. It is strict where options are lenient, and lets unknown fields be. */
import { isRecord } from "./options.ts"

/** Gives what is wrong with the value, or undefined. */
export type Check = (value: unknown, path: string) => string | undefined

export const is =
  (expected: string, test: (value: never) => boolean): Check =>
  (value, path) =>
    test(value as never) ? undefined : `expected ${expected} at ${path}`

export const finite = /* @__PURE__ */ is("a number", Number.isFinite)
export const whole = /* @__PURE__ */ is("a whole number", Number.isSafeInteger)
export const count = /* @__PURE__ */ is("a count", (value: number) => Number.isSafeInteger(value) && value >= 0)
export const text = /* @__PURE__ */ is("a string", (value) => typeof value === "string")

export const all =
  (...checks: ReadonlyArray<Check>): Check =>
  (value, path) =>
    checks.reduce<string | undefined>((fault, check) => fault ?? check(value, path), undefined)

/** Lets this one value pass too. */
export const or =
  (other: undefined | null, check: Check): Check =>
  (value, path) =>
    value === other ? undefined : check(value, path)

const field =
  (key: string, check: Check): Check =>
  (value, path) =>
    check((value as Readonly<Record<string, unknown>>)[key], `${path}.${key}`)

const anObject = /* @__PURE__ */ is("an object", isRecord)

export const struct = (fields: Readonly<Record<string, Check>>): Check =>
  all(anObject, ...Object.entries(fields).map(([key, check]) => field(key, check)))

const each =
  (check: Check): Check =>
  (value, path) =>
    Object.keys(value as object).reduce<string | undefined>(
      (fault, key) => fault ?? field(key, check)(value, path),
      undefined
    )

export const dictionary = (check: Check): Check => all(anObject, each(check))

export const list = (check: Check): Check => all(is("an array", Array.isArray), each(check))
