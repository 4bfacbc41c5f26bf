import * as Duration from "effect/Duration"
import { isError, makeError } from "../text/errorClasses.ts"
import { abridge } from "../text/text.ts"
import type { InvalidOptionsError } from "./invalidOptionsError.ts"

export type { InvalidOptionsError }

export const isInvalid = (error: unknown): error is InvalidOptionsError => isError("InvalidOptionsError", error)

const SHOWN = 80

/** Of a URL, which may hold a password or a token, only the scheme and the host. */
const quotable = (text: string): string =>
  abridge(
    text.replace(/:\/\/(?:[^]*@)?([^/?#]*)([^]*)/, (_, host: string, rest: string) => `://${host}${rest && "/..."}`),
    SHOWN
  )

/** As JSON, but only of as many values as can be shown: shared references can make the whole exponentially long. */
const sketch = (value: object): string => {
  let room = SHOWN
  return JSON.stringify(value, function (this: unknown, _, item: unknown) {
    if (room-- <= 0) return undefined
    // A misplaced object may be a client or its settings, with a password in any field.
    if (typeof item === "string") return Array.isArray(this) ? quotable(item) : "..."
    return Array.isArray(item) ? item.slice(0, SHOWN) : ArrayBuffer.isView(item) ? "[bytes]" : item
  })
}

const show = (value: unknown): string => {
  if (typeof value === "function") return "a function"
  if (typeof value === "string") return JSON.stringify(quotable(value))
  if (typeof value !== "object" || value === null) return abridge(String(value), SHOWN)
  if (Duration.isDuration(value)) return Duration.format(value)
  try {
    return abridge(sketch(value), SHOWN)
  } catch {
    return "an object"
  }
}

const errorAbout = (kind: string, path: string, shown: string | undefined, expected: string): InvalidOptionsError => {
  const [option, allowed] = [abridge(path, 200), abridge(expected, 1000)]
  const message = `${kind} option ${option || "(top level)"}${shown === undefined ? "" : ` = ${shown}`}: expected ${allowed}`
  return makeError<InvalidOptionsError>("InvalidOptionsError", {
    option,
    allowed,
    message,
    value: shown ?? (kind === "Missing" ? "undefined" : "")
  })
}

export const invalid = (option: string, value: unknown, allowed: string): InvalidOptionsError =>
  value === undefined
    ? errorAbout("Missing", option, undefined, allowed)
    : errorAbout("Invalid", option, show(value), allowed)

/** A setting that is not ours may be a secret, so its text is not quoted. */
export const unknownOption = (option: string, value: unknown, allowed: string): InvalidOptionsError =>
  errorAbout(
    "Unknown",
    option,
    typeof value === "number" || typeof value === "boolean" ? show(value) : undefined,
    allowed
  )

export const editDistance = (a: string, b: string): number => {
  let row = Array.from({ length: b.length + 1 }, (_, index) => index)
  for (let i = 0; i < a.length; i++) {
    const next = [i + 1]
    for (let j = 0; j < b.length; j++) {
      next.push(Math.min(next[j]! + 1, row[j + 1]! + 1, row[j]! + (a[i] === b[j] ? 0 : 1)))
    }
    row = next
  }
  return row[b.length]!
}

/** Drops case and separators, so that `OPEN_FOR`, `open-for` and `openFor` compare equal. */
export const fold = (text: string): string => text.toLowerCase().replace(/[\s_-]/g, "")

/** Lists what is known, led by the nearest entry when `given` looks like a typo of it. */
export const oneOf = (known: ReadonlyArray<string>, given: unknown): string => {
  const list = known.length === 0 ? "none at all" : `one of ${abridge(known.join(", "), 700)}`
  if (typeof given !== "string" || given.length > 60) return list
  const typed = fold(given)
  let nearest: string | undefined
  let least = Math.max(2, Math.ceil(typed.length / 2)) + 1
  for (const candidate of known) {
    if (candidate.length > 200) continue
    const distance = editDistance(typed, fold(candidate))
    if (distance < least) [nearest, least] = [candidate, distance]
  }
  return nearest === undefined ? list : `${list}. Did you mean "${nearest}"?`
}

export const unknownKey = (
  option: string,
  key: string,
  value: unknown,
  known: ReadonlyArray<string>
): InvalidOptionsError => unknownOption(option, value, oneOf(known, key))
