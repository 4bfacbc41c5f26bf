/** What HTTP says about repeating a request: RFC 9110, sections 9.2.2 and 15, and the QUERY method's own specification. */

const idempotentMethods = new Set(["GET", "HEAD", "OPTIONS", "TRACE", "PUT", "DELETE", "QUERY"])

export const isIdempotent = (method: string): boolean => idempotentMethods.has(method.toUpperCase())

export const IDEMPOTENCY_KEY = "idempotency-key"

/** The registered server errors that another try would only meet again. */
const lastingErrors = new Set([501, 505, 506, 507, 508, 510, 511])

/** A server error that is not registered, such as 520 or 529, counts as 500. So does any status past 599. */
export const isTransientStatus = (status: number): boolean =>
  status === 408 || status === 429 || (status >= 500 && !lastingErrors.has(status))

/** What decides whether a request may be sent twice. */
export interface Repeatability {
  readonly method: string
  readonly hasIdempotencyKey: boolean
  /** Whether the body can be read only once. */
  readonly oneShot: boolean
}

/** `declared` is the caller's own word for this request. */
export const isRepeatable = (
  { hasIdempotencyKey, method, oneShot }: Repeatability,
  declared: boolean | undefined
): boolean => !oneShot && (declared ?? (hasIdempotencyKey || isIdempotent(method)))

/**
 * The wait after a 409 that means "the first try with this Idempotency-Key is still running", which the draft for that
 * field says to send again unchanged. Undefined for any other response. `tries` is how many have been started.
 */
export const waitForOriginal = (status: number, hasIdempotencyKey: boolean, tries: number): number | undefined =>
  status === 409 && hasIdempotencyKey && tries > 1 ? 1000 * 2 ** (tries - 2) : undefined
