/** What HTTP says about repeating a request (RFC 9110, sections 9.2.2 and 10.2.3), and what transport errors mean. */
import * as DateTime from "effect/DateTime"
import * as Duration from "effect/Duration"
import * as Headers from "effect/http/Headers"
import * as Result from "effect/Result"
import { builtinModule } from "../../internal/asyncContext.ts"

const idempotentMethods = new Set(["GET", "HEAD", "OPTIONS", "TRACE", "PUT", "DELETE"])

export const isIdempotent = (method: string): boolean => idempotentMethods.has(method.toUpperCase())

export const IDEMPOTENCY_KEY = "idempotency-key"

const transientStatuses = new Set([408, 429, 500, 502, 503, 504])

export const isTransientStatus = (status: number): boolean => transientStatuses.has(status)

/** A date is measured from the response's own `Date`, if it has one, so that the two clocks need not agree. */
export const retryAfterMillis = (
  retryAfter: string | undefined,
  date: string | undefined,
  wall: number
): number | undefined => {
  const parsed =
    retryAfter === undefined || retryAfter.length > 100
      ? undefined
      : Result.getOrUndefined(Headers.parseRetryAfter(retryAfter))
  if (parsed === undefined) return undefined
  if (parsed._tag === "Duration") return Duration.toMillis(parsed.duration)
  const sent = Result.getOrUndefined(Headers.parseHttpDate(date ?? ""))
  return Math.max(
    0,
    DateTime.toEpochMillis(parsed.dateTime) - (sent === undefined ? wall : DateTime.toEpochMillis(sent))
  )
}

interface SystemError {
  readonly code?: unknown
  readonly cause?: unknown
  readonly errors?: unknown
  readonly address?: string
  readonly port?: number
  readonly hostname?: string
}

/** The errors at the bottom of the chain of causes: one for each address that was tried. */
const rootsOf = (error: unknown, depth: number = 0): ReadonlyArray<SystemError> => {
  if (typeof error !== "object" || error === null || depth > 8) return []
  const { cause, code, errors } = error as SystemError
  if (Array.isArray(errors) && errors.length > 0) return errors.flatMap((each) => rootsOf(each, depth + 1))
  const deeper = typeof code === "string" ? [] : rootsOf(cause, depth + 1)
  return deeper.length > 0 ? deeper : [error]
}

export const codeOf = (error: unknown): string | undefined =>
  rootsOf(error)
    .map(({ code }) => code)
    .find((code) => typeof code === "string")

// Node's system codes, then undici's, then Bun's. Certificate errors, bad ports and redirect loops are not among them.
const transientCode =
  /^(?:E(?:CONNRESET|CONNREFUSED|CONNABORTED|PIPE|TIMEDOUT|NOTFOUND|AI_AGAIN|NETUNREACH|NETDOWN|HOSTUNREACH|HOSTDOWN|ADDRNOTAVAIL)|UND_ERR_(?:SOCKET|CONNECT_TIMEOUT|HEADERS_TIMEOUT|INFO)|ERR_HTTP2_(?:GOAWAY_SESSION|STREAM_ERROR|SESSION_ERROR|STREAM_CANCEL)|ConnectionRefused|ConnectionClosed|FailedToOpenSocket)$/

// Browsers hide the cause, and have only these words for any network error.
const opaqueNetworkError =
  /^(?:Failed to fetch|fetch failed|NetworkError|Load failed|Network request failed|Network connection lost)/i

export const isNetworkError = (error: unknown): boolean =>
  rootsOf(error).some((root) =>
    typeof root.code === "string"
      ? transientCode.test(root.code)
      : opaqueNetworkError.test(String((root as Error).message))
  )

type Lookup = (host: string, options: { all: true }) => Promise<ReadonlyArray<{ readonly address: string }>>

const addressesOf = async (host: string): Promise<ReadonlyArray<string>> => {
  const dns = builtinModule<{ readonly lookup: Lookup }>("node:dns/promises")
  const found = await dns?.lookup(host, { all: true }).catch(() => undefined)
  return found?.map(({ address }) => address) ?? []
}

/**
 * Whether the error proves that the request never reached `url`. The failed address must be the URL's own: if it is
 * another's, the request was delivered and answered with a redirect.
 */
export const neverLeft = async (error: unknown, url: URL): Promise<boolean> => {
  const roots = rootsOf(error)
  const host = url.hostname.replace(/^\[|\]$/g, "")
  const port = Number(url.port || (url.protocol === "https:" ? 443 : 80))
  if (roots.length === 0) return false
  if (roots.every((root) => (root.code === "ENOTFOUND" || root.code === "EAI_AGAIN") && root.hostname === host))
    return true
  // Only a failure to connect names an address and a port.
  if (!roots.every((root) => (root as { readonly syscall?: string }).syscall === "connect" && root.port === port))
    return false
  const addresses = roots.every((root) => root.address === host) ? [host] : await addressesOf(host)
  return roots.every((root) => addresses.includes(root.address!))
}
