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

/** Some transports give such a response an empty body, and others none. */
export const hasNoBody = (method: string, status: number, length: string | undefined): boolean =>
  method.toUpperCase() === "HEAD" || status < 200 || [204, 205, 304].includes(status) || length === "0"

export const isRedirect = (status: number): boolean => [301, 302, 303, 307, 308].includes(status)

/** Whether a redirect is followed with a GET. The server may then have carried the request out. */
export const turnsIntoGet = (status: number, method: string): boolean =>
  status === 303 ? !/^(?:GET|HEAD)$/i.test(method) : status < 303 && /^POST$/i.test(method)

/** Whether a status comes from a gateway that has stopped waiting, so that the server behind may still be at work. */
export const isFromGateway = (status: number): boolean => status === 502 || status === 504 || status === 524

/**
 * The wait after a 409 that means "an earlier try with this Idempotency-Key is still running", which the draft for that
 * field says to send again unchanged. `tries` is how many have been started.
 */
export const waitForOriginal = (tries: number): number => 1000 * 2 ** (tries - 2)
