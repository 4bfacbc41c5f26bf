import * as Duration from "effect/Duration"
import * as Schema from "effect/Schema"

/** An option is unknown, missing or out of range. Thrown where the option is written. */
export class InvalidOptionsError extends Schema.TaggedError<InvalidOptionsError>()("InvalidOptionsError", {
  /** The option's path, such as `retry.backoff.base`. */
  option: Schema.String,
  /** The value that was given, as text. */
  value: Schema.String,
  /** What would be accepted. */
  allowed: Schema.String,
  message: Schema.String
}) {}

const clip = (text: string): string => (text.length > 80 ? `${text.slice(0, 77)}...` : text)

const show = (value: unknown): string => {
  if (typeof value === "function") return "a function"
  if (typeof value === "string") return JSON.stringify(clip(value))
  if (typeof value !== "object" || value === null) return clip(String(value))
  if (Duration.isDuration(value)) return Duration.format(value)
  try {
    return clip(JSON.stringify(value))
  } catch {
    return "an object"
  }
}

export const invalid = (option: string, value: unknown, allowed: string): InvalidOptionsError =>
  new InvalidOptionsError({
    option,
    value: show(value),
    allowed,
    message:
      value === undefined
        ? `Missing option ${option || "(top level)"}: expected ${allowed}`
        : `Invalid option ${option || "(top level)"} = ${show(value)}: expected ${allowed}`
  })

const editDistance = (a: string, b: string): number => {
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
  const list = known.length === 0 ? "none at all" : `one of ${known.join(", ")}`
  if (typeof given !== "string" || given.length > 60) return list
  const typed = fold(given)
  let nearest: string | undefined
  let least = Math.max(2, Math.ceil(typed.length / 2)) + 1
  for (const candidate of known) {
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
): InvalidOptionsError => {
  const allowed = oneOf(known, key)
  return new InvalidOptionsError({
    option,
    value: show(value),
    allowed,
    message: `Unknown option ${option} = ${show(value)}: expected ${allowed}`
  })
}
