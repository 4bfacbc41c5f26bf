import * as Duration from "effect/Duration"

/** Any Effect `Duration.Input` (a number is milliseconds), or text such as `"500ms"`, `"1.5 min"` or `"1h 30m"`. */
export type DurationInput = Duration.Input | (string & {})

const unitNames: ReadonlyArray<readonly [number, string]> = [
  [1e-6, "ns nano nanos nanosecond nanoseconds"],
  [1e-3, "us µs μs micro micros microsecond microseconds"],
  [1, "ms msec msecs milli millis millisecond milliseconds"],
  [1e3, "s sec secs second seconds"],
  [6e4, "m min mins minute minutes"],
  [36e5, "h hr hrs hour hours"],
  [864e5, "d day days"],
  [6048e5, "w wk week weeks"]
]
const units = new Map(unitNames.flatMap(([millis, names]) => names.split(" ").map((name) => [name, millis] as const)))
const objectUnits = new Set("weeks days hours minutes seconds milliseconds microseconds nanoseconds".split(" "))

const parseText = (input: string): number | undefined => {
  if (input.length > 100) return undefined
  const text = input.trim()
  if (text === "0") return 0
  if (text.toLowerCase() === "infinity") return Infinity
  const part = /(\d+(?:\.\d+)?|\.\d+)\s*([a-zµμ]+)\s*/iy
  let total = 0
  let previous = Infinity
  do {
    const match = part.exec(text)
    // A capital M could mean months.
    const unit = match === null || match[2] === "M" ? undefined : units.get(match[2]!.toLowerCase())
    if (unit === undefined || unit >= previous) return undefined
    total += Number(match![1]) * unit
    previous = unit
  } while (part.lastIndex < text.length)
  // 1.1 * 1000 is not quite 1100.
  return Number(total.toPrecision(15))
}

// Combinators are built for each call, mostly from the same few literals.
const parsed = new Map<string, number>()

const isAmount = (value: unknown): value is number => typeof value === "number" && value >= 0

/** The milliseconds in `input`, or undefined unless it is a duration of zero or more. */
export const toMillis = (input: unknown): number | undefined => {
  if (typeof input === "number") return input >= 0 ? input : undefined
  if (typeof input === "string") {
    let millis = parsed.get(input)
    if (millis === undefined && (millis = parseText(input)) !== undefined) {
      if (parsed.size >= 256) parsed.clear()
      parsed.set(input, millis)
    }
    return millis
  }
  if (typeof input === "bigint") return toMillis(Number(input) / 1e6)
  if (Duration.isDuration(input)) return toMillis(Duration.toMillis(input))
  if (typeof input !== "object" || input === null) return undefined
  // Effect reads NaN and unknown units as zero, so the parts are checked first.
  const parts = Object.entries(input).filter(([, amount]) => amount !== undefined)
  const wellFormed = Array.isArray(input)
    ? input.length === 2 && parts.length === 2
    : parts.length > 0 && parts.every(([unit]) => objectUnits.has(unit))
  return wellFormed && parts.every(([, amount]) => isAmount(amount)) ? Duration.toMillis(input) : undefined
}

export const DEFAULT_MAX_RETRY_AFTER = 60_000

/** The wait that an error or a result asks for: what `read` finds, or else its `retryAfterMs` or `retryAfter`. */
export const retryAfterOf = (outcome: unknown, read?: (outcome: unknown) => unknown): number | undefined => {
  const asked = read?.(outcome)
  if (asked !== undefined) return toMillis(asked)
  if (typeof outcome !== "object" || outcome === null) return undefined
  const hint = outcome as { readonly retryAfterMs?: unknown; readonly retryAfter?: unknown }
  return toMillis(hint.retryAfterMs) ?? toMillis(hint.retryAfter)
}
