/** What a server tells its clients: the rate limit fields, and refusals. */
import type { Rejection, StoreError } from "../../Errors.ts"
import { stateOf } from "../../Layer/RateLimiter/rules.ts"
import type { QuotaLimit, QuotaReply } from "../../Store/index.ts"

export type HeaderFields = Record<string, string>

export interface Refusal {
  readonly status: 429 | 503
  readonly headers: HeaderFields
  readonly body: string
}

/** A Structured Field string holds printable ASCII only. */
export const quoted = (text: string): string =>
  `"${[...new TextEncoder().encode(text)].map((byte) => (byte >= 0x20 && byte < 0x7f && !'"\\%'.includes(String.fromCharCode(byte)) ? String.fromCharCode(byte) : `%${byte.toString(16).padStart(2, "0")}`)).join("")}"`

const seconds = (millis: number): number => Math.ceil(millis / 1000 - 1e-6)

/** The fields of draft-ietf-httpapi-ratelimit-headers, with one item for each limit. */
export const quotaHeaders = (name: string, limits: ReadonlyArray<QuotaLimit>, reply: QuotaReply): HeaderFields => {
  const items = stateOf(limits, reply, 0).limits.map((limit, index) => ({
    ...limit,
    id: quoted(limits.length === 1 ? name : `${name}-${index + 1}`)
  }))
  return {
    "RateLimit-Policy": items
      .map(({ id, limit, perMs }) => `${id};q=${limit};w=${Math.max(1, seconds(perMs))}`)
      .join(", "),
    RateLimit: items
      .map(({ id, remaining, resetAfterMs }) => {
        // For a spent quota this is when the next request fits, which for a bucket is well before it is full again.
        const wait = reply.pausedForMs > 0 || (remaining === 0 && reply.waitMs > 0) ? reply.waitMs : resetAfterMs
        return `${id};r=${reply.pausedForMs > 0 ? 0 : remaining};t=${seconds(wait)}`
      })
      .join(", ")
  }
}

export const refusalOf = (error: Rejection | StoreError, headers: HeaderFields): Refusal => {
  const overQuota = error._tag === "RateLimitError" && error.reason !== "too-many-keys"
  const retryAfter = Math.max(1, seconds(error._tag === "StoreError" ? 0 : (error.retryAfterMs ?? 0)))
  return {
    status: overQuota ? 429 : 503,
    headers: {
      ...headers,
      ...(error.reason !== "cost-too-high" && { "Retry-After": String(retryAfter) }),
      "Content-Type": "text/plain; charset=utf-8"
    },
    body: overQuota ? "Too Many Requests" : "Service Unavailable"
  }
}
