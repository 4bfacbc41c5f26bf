/** What a server answers to a request that it refuses. */
import type { BulkheadFullError, RateLimitError, StoreError } from "../../Errors.ts"
import { invalid } from "../../internal/options/invalid.ts"
import { isRecord } from "../../internal/options/options.ts"
import { SHOULD_RETRY } from "../headers.ts"
import { agreed, type HeaderFields, seconds } from "./quotaFields.ts"

/** The answer to a request that is not let in. */
export interface Refusal {
  /** 429, 503 or 504, unless `refuse` gave a `Response` with another. */
  readonly status: number
  /** The headers to send, such as `Retry-After`. */
  readonly headers: Readonly<Record<string, string>>
  /** Every `Set-Cookie` of a `Response` that `refuse` gave. `headers` can hold only the last. */
  readonly cookies?: ReadonlyArray<string> | undefined
  /** The body to send. */
  readonly body: string
  /** Why. Undefined if the client left before its turn, or the deadline has passed. */
  readonly error: RateLimitError | BulkheadFullError | StoreError | undefined
}

const TEXT = "text/plain; charset=utf-8"

/** `fields` are the rate limit fields to send. `stated` is the whole `RateLimit` field, with other limiters' items. `leastWait` is in seconds. */
export const refusalOf = (
  error: Refusal["error"],
  fields: HeaderFields,
  stated: string | undefined,
  leastWait: number = 0
): Refusal => {
  const overQuota = error?._tag === "RateLimitError" && error.reason !== "too-many-keys"
  const retryAfter = Math.max(1, leastWait, seconds(error?._tag === "StoreError" ? 0 : (error?.retryAfterMs ?? 0)))
  return {
    status: overQuota ? 429 : 503,
    headers: { ...fields, ...(error?.reason !== "cost-too-high" && agreed(retryAfter, stated)), "Content-Type": TEXT },
    body: overQuota ? "Too Many Requests" : "Service Unavailable",
    error
  }
}

export const tooLate = (): Refusal => ({
  status: 504,
  headers: { [SHOULD_RETRY]: "false", "Content-Type": TEXT },
  body: "Gateway Timeout",
  error: undefined
})

/** A refusal's fields, with one for each cookie. */
export const fieldsOf = ({ cookies, headers }: Refusal): Array<[name: string, value: string]> => [
  ...Object.entries(headers).filter(([name]) => cookies === undefined || name !== "set-cookie"),
  ...(cookies ?? []).map((cookie): [string, string] => ["set-cookie", cookie])
]

const withResponse = async (refusal: Refusal, response: Response): Promise<Refusal> => {
  const headers: HeaderFields = { ...refusal.headers }
  // Ours keep their spelling, so that no field is there twice.
  const spelling = (name: string): string => Object.keys(headers).find((own) => own.toLowerCase() === name) ?? name
  response.headers.forEach((value, name) => (headers[spelling(name)] = value))
  // A copy is read, so that one Response can serve every refusal.
  const body = await response.clone().text()
  const cookies = response.headers.getSetCookie?.() ?? []
  const status = response.status >= 300 ? response.status : refusal.status
  return { ...refusal, status, headers, body, ...(cookies.length > 0 && { cookies }) }
}

/** Puts in what the user's `refuse` gave. Undefined leaves the refusal as it is. */
export const withContent = (refusal: Refusal, content: unknown): Refusal | Promise<Refusal> => {
  if (content === undefined) return refusal
  if (typeof content === "string") return { ...refusal, body: content }
  if (isRecord(content) || Array.isArray(content))
    return {
      ...refusal,
      headers: { ...refusal.headers, "Content-Type": "application/json" },
      body: JSON.stringify(content)
    }
  if (typeof (content as Response | null)?.clone === "function") return withResponse(refusal, content as Response)
  throw invalid("refuse", content, "text, a plain object or a web Response")
}
