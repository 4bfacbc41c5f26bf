/** How long a response asks its client to wait. */
import { toMillis } from "../../internal/options/duration.ts"
import type { HeaderReader } from "../headers.ts"
import { spentResets } from "../rateLimitField.ts"

/** HTTP's three forms of a date. Effect's parser would bring Schema into the bundle. */
const HTTP_DATE =
  /^[A-Z][a-z]{2,8}(?:, (\d\d)[ -][A-Z][a-z]{2}[ -]\d\d(?:\d\d)? \d\d:\d\d:\d\d GMT| [A-Z][a-z]{2} ([ \d]\d) \d\d:\d\d:\d\d \d{4})$/

const dateIn = (text: string = ""): number | undefined => {
  const [date, day, lateDay] = HTTP_DATE.exec(text.trim()) ?? []
  const parsed = new Date(date === undefined ? NaN : day === undefined ? `${date} GMT` : date)
  // `Date` would read 31 February as a day in March.
  return parsed.getUTCDate() === Number(day ?? lateDay) ? parsed.getTime() : undefined
}

/** A date is measured from the response's own `Date`, if it has one, so that the two clocks need not agree. */
export const retryAfterMillis = (
  retryAfter: string | undefined,
  date: string | undefined,
  wall: number
): number | undefined => {
  if (retryAfter === undefined || retryAfter.length > 100) return undefined
  if (/^\s*\d+\s*$/.test(retryAfter)) return 1000 * Number(retryAfter)
  const until = dateIn(retryAfter)
  return until === undefined ? undefined : Math.max(0, until - (dateIn(date) ?? wall))
}

const numberIn = (text: string | undefined): number | undefined =>
  text !== undefined && /^\s*\d{1,16}(?:\.\d{1,9})?\s*$/.test(text) ? Number(text) : undefined

/** No wait is this many seconds long, so a reset from here on is a time since 1970: in seconds, and then in milliseconds. */
const EPOCH_SECONDS = 1e9
const EPOCH_MILLIS = 1e12

/** Vendors send seconds to wait, a time since 1970, an ISO date, or a duration such as "6m0s". */
const resetMillis = (text: string | undefined, now: number): number | undefined => {
  if (text === undefined) return undefined
  const number = numberIn(text)
  if (number !== undefined && number < EPOCH_SECONDS) return number * 1000
  const iso = /^\d{4}-\d\d-\d\dT[\d:.]{5,20}(?:Z|[+-][\d:]{5})$/.test(text) ? Date.parse(text) : NaN
  const at = number === undefined ? iso : number < EPOCH_MILLIS ? number * 1000 : number
  const millis = Number.isNaN(at) ? toMillis(text) : Math.max(0, at - now)
  return millis === Infinity ? undefined : millis
}

/** The names of what is left of a quota, and of its reset. */
const vendorFields = [
  ...["x-ratelimit", "x-rate-limit", "ratelimit"].map((start) => [`${start}-remaining`, `${start}-reset`] as const),
  ...["requests", "tokens"].map((unit) => [`x-ratelimit-remaining-${unit}`, `x-ratelimit-reset-${unit}`] as const),
  ...["requests", "tokens", "input-tokens", "output-tokens"].map(
    (unit) => [`anthropic-ratelimit-${unit}-remaining`, `anthropic-ratelimit-${unit}-reset`] as const
  )
]

/** The time until every spent quota has more. Many servers send a reset with every response, so it alone means nothing. */
export const quotaWait = (status: number, header: HeaderReader, wall: number): number | undefined => {
  const vendors = vendorFields.flatMap(([remaining, reset]) => {
    const left = numberIn(header(remaining)) ?? (status === 429 ? 0 : undefined)
    return (left === 0 ? resetMillis(header(reset), dateIn(header("date")) ?? wall) : undefined) ?? []
  })
  const resets = [...vendors, ...spentResets(header("ratelimit")).map((seconds) => seconds * 1000)]
  return resets.length === 0 ? undefined : Math.max(...resets)
}

/** `Retry-After` comes before any reset, as the RateLimit draft demands, and `retry-after-ms` is its more exact twin. */
export const waitAskedBy = (status: number, header: HeaderReader, wall: number): number | undefined => {
  const asked = numberIn(header("retry-after-ms")) ?? retryAfterMillis(header("retry-after"), header("date"), wall)
  // Some servers send seconds with a fraction, which the standard does not allow.
  const fraction = numberIn(header("retry-after"))
  return asked ?? (fraction === undefined ? quotaWait(status, header, wall) : fraction * 1000)
}
