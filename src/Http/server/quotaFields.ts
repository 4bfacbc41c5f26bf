/** The header fields that tell a client its quota: draft-ietf-httpapi-ratelimit-headers-10, and the older `X-RateLimit-*`. */
import { stateOf } from "../../Layer/RateLimiter/rules.ts"
import type { QuotaLimit, QuotaReply } from "../../Store/index.ts"
import { spentResets } from "../rateLimitField.ts"

export type HeaderFields = Record<string, string>
export type FieldStyle = "draft-10" | "legacy" | "both"

/** The fields that a response has so far, by their names in lower case. */
export type FieldReader = (name: string) => string | undefined

/** One limit, as a request left it. Times are whole seconds. */
export interface QuotaItem {
  readonly name: string
  readonly limit: number
  readonly window: number
  readonly remaining: number
  readonly reset: number
}

/** A Structured Field string holds printable ASCII only. */
export const quoted = (text: string): string =>
  `"${[...new TextEncoder().encode(text)].map((byte) => (byte >= 0x20 && byte < 0x7f && !'"\\%'.includes(String.fromCharCode(byte)) ? String.fromCharCode(byte) : `%${byte.toString(16).padStart(2, "0")}`)).join("")}"`

export const seconds = (millis: number): number => Math.max(0, Math.ceil(millis / 1000 - 1e-6))

/** For a spent quota, the reset is when the next request fits. For a bucket that is well before it is full again. */
export const itemsOf = (name: string, limits: ReadonlyArray<QuotaLimit>, reply: QuotaReply): ReadonlyArray<QuotaItem> =>
  stateOf(limits, reply, 0).limits.map(({ limit, perMs, remaining, resetAfterMs }, index) => {
    const { algorithm, burst } = limits[index]!
    const isPaused = reply.pausedForMs > 0
    const rest = algorithm === "token-bucket" ? ((burst - 1) * perMs) / limit : 0
    const next = reply.waitMs > 0 ? Math.min(reply.waitMs, resetAfterMs) : resetAfterMs - rest
    return {
      name: limits.length === 1 ? name : `${name}-${index + 1}`,
      limit,
      window: Math.max(1, seconds(perMs)),
      remaining: isPaused ? 0 : remaining,
      reset: seconds(isPaused ? reply.waitMs : remaining === 0 ? next : resetAfterMs)
    }
  })

/** Both fields are lists, so a second limiter adds its items. A name that is taken gets a number. */
const draftFields = (items: ReadonlyArray<QuotaItem>, existing: FieldReader): HeaderFields => {
  const before = (name: string): Array<string> => [existing(name) ?? ""].filter((text) => text.startsWith('"'))
  const [policies, states] = [before("ratelimit-policy"), before("ratelimit")]
  for (const { limit, name, remaining, reset, window } of items) {
    let id = quoted(name)
    for (let count = 2; states.join().includes(`${id};`); count++) id = quoted(`${name}-${count}`)
    policies.push(`${id};q=${limit};w=${window}`)
    states.push(`${id};r=${remaining};t=${reset}`)
  }
  return { "RateLimit-Policy": policies.join(", "), RateLimit: states.join(", ") }
}

/** These hold one limit: the one with the least left, of all limiters. The reset is in seconds since 1970. */
const legacyFields = (items: ReadonlyArray<QuotaItem>, existing: FieldReader, wall: number): HeaderFields => {
  const { limit, remaining, reset } = [...items].sort((a, b) => a.remaining - b.remaining || b.reset - a.reset)[0]!
  if (Number(existing("x-ratelimit-remaining")) <= remaining) return {}
  return {
    "X-RateLimit-Limit": String(limit),
    "X-RateLimit-Remaining": String(remaining),
    "X-RateLimit-Reset": String(seconds(wall) + reset)
  }
}

/** The fields to set on a response that has `existing`. */
export const quotaFields = (
  items: ReadonlyArray<QuotaItem>,
  style: FieldStyle | false,
  existing: FieldReader,
  wall: number
): HeaderFields =>
  items.length === 0 || style === false
    ? {}
    : {
        ...(style !== "legacy" && draftFields(items, existing)),
        ...(style !== "draft-10" && legacyFields(items, existing, wall))
      }

/**
 * Makes `Retry-After` and `RateLimit` agree, as the draft asks. The wait lasts until every spent quota has more, and a
 * quota that is not spent names no later time.
 */
export const agreed = (retryAfter: number, field: string | undefined): HeaderFields => {
  const wait = Math.max(retryAfter, ...spentResets(field))
  const trim = (part: string, reset: string | undefined): string => (Number(reset) > wait ? "" : part)
  return {
    "Retry-After": String(wait),
    ...(field !== undefined && { RateLimit: field.replace(/"(?:[^"\\]|\\.)*"|; *t=(\d+)/g, trim) })
  }
}
