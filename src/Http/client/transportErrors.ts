/** What the errors of each runtime's transport mean. */
import { builtinModule } from "../../internal/platform/asyncContext.ts"
import { isTransientStatus } from "./rules.ts"

interface SystemError {
  readonly code?: unknown
  readonly cause?: unknown
  readonly errors?: unknown
  readonly message?: unknown
  readonly syscall?: string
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
  /^(?:E(?:CONNRESET|CONNREFUSED|CONNABORTED|PIPE|TIMEDOUT|NOTFOUND|AI_AGAIN|NETUNREACH|NETDOWN|HOSTUNREACH|HOSTDOWN|ADDRNOTAVAIL)|UND_ERR_(?:SOCKET|CONNECT_TIMEOUT|HEADERS_TIMEOUT|INFO|PRX_CONN)|ERR_HTTP2_(?:GOAWAY_SESSION|STREAM_ERROR|SESSION_ERROR|STREAM_CANCEL)|ConnectionRefused|ConnectionClosed|FailedToOpenSocket)$/

// Browsers hide the cause, and have only these words for any network error.
const opaqueNetworkError =
  /^(?:Failed to fetch|fetch failed|NetworkError|Load failed|Network request failed|Network connection lost)/i

// Deno has no codes. Its text quotes the URL, which is cut out before the rest is read.
const denoFailure = /^error sending request|\(os error \d+\)$/
const denoNetworkError =
  /tcp connect error|dns error|unsuccessful tunnel|connection (?:reset|closed|error|aborted)|broken pipe|timed out|http2 error/i

const textOf = ({ message }: SystemError): string => (typeof message === "string" ? message.slice(0, 10_000) : "")

/** The status with which a proxy refused to open a tunnel, in undici's words. */
const tunnelStatus = (root: SystemError): number | undefined => {
  const status = /^Proxy response \((\d+)\) !== 200/.exec(textOf(root))?.[1]
  return status === undefined ? undefined : Number(status)
}

const isTransient = (root: SystemError): boolean => {
  const [text, tunnel] = [textOf(root), tunnelStatus(root)]
  if (tunnel !== undefined) return isTransientStatus(tunnel)
  if (typeof root.code === "string") return transientCode.test(root.code)
  return denoFailure.test(text) ? denoNetworkError.test(text.replace(/https?:\S+/g, "")) : opaqueNetworkError.test(text)
}

export const isNetworkError = (error: unknown): boolean => rootsOf(error).some(isTransient)

type DnsLookup = (host: string, options: { all: true }) => Promise<ReadonlyArray<{ readonly address: string }>>

const addressesOf = async (host: string): Promise<ReadonlyArray<string>> => {
  const dns = builtinModule<{ readonly lookup: DnsLookup }>("node:dns/promises")
  const found = await dns?.lookup(host, { all: true }).catch(() => undefined)
  return found?.map(({ address }) => address) ?? []
}

/** Where a request was going when it failed before any of it was sent. Parts that the error does not tell are absent. */
interface Destination {
  readonly host?: string | undefined
  readonly port?: number | undefined
  readonly url?: string | undefined
}

/** Undefined unless the error is one that comes before sending. */
const unreached = (root: SystemError): Destination | undefined => {
  const text = textOf(root)
  if (root.code === "ENOTFOUND" || root.code === "EAI_AGAIN") return { host: root.hostname ?? "" }
  if (root.syscall === "connect") return { host: root.address ?? "", port: root.port }
  if (root.code === "UND_ERR_CONNECT_TIMEOUT") {
    const [, host, port] = /attempted address(?:es)?: \[?([^\s\]]+?)\]?:(\d+)[,)]/.exec(text) ?? []
    return host === undefined ? {} : { host, port: Number(port) }
  }
  // RFC 9113, section 8.7: a refused stream was not processed.
  if (tunnelStatus(root) !== undefined || (root.code === "ERR_HTTP2_STREAM_ERROR" && text.includes("REFUSED_STREAM")))
    return {}
  const url = /^error sending request for url \((\S+)\): client error \(Connect\)/.exec(text)?.[1]
  return url === undefined ? undefined : { url }
}

const isOwn = async (destinations: ReadonlyArray<Destination>, url: URL): Promise<boolean> => {
  const name = url.hostname.replace(/^\[|\]$/g, "")
  const ownPort = Number(url.port || (url.protocol === "https:" ? 443 : 80))
  if (destinations.every((each) => each.url === url.href.replace(/#.*/, ""))) return true
  if (!destinations.every(({ host, port = ownPort }) => host !== undefined && port === ownPort)) return false
  if (destinations.every(({ host }) => host === name)) return true
  const addresses = destinations.every(({ port }) => port !== undefined) ? await addressesOf(name) : []
  return destinations.every(({ host }) => addresses.includes(host!))
}

/** What is known of the redirects that were followed while a request was under way. */
export interface Redirects {
  /** Whether the transport was watched, so that `origins` is complete. */
  readonly known: boolean
  /** The origins that redirected any request that is not safe to repeat. */
  readonly origins: ReadonlySet<string>
  /** Those of them whose redirect is followed with a GET. */
  readonly turned: ReadonlySet<string>
}

const unwatched: Redirects = { known: false, origins: new Set(), turned: new Set() }

/**
 * Whether the error proves that the request never reached `url`. The same errors come after a redirect, when the
 * request has been delivered. So the error must name the URL's own address, or there must have been no redirect.
 */
export const neverLeft = async (error: unknown, url: URL, redirects: Redirects = unwatched): Promise<boolean> => {
  const destinations = rootsOf(error).map(unreached)
  if (destinations.length === 0 || !destinations.every((each) => each !== undefined)) return false
  if (redirects.origins.has(url.origin)) return false
  if (redirects.known) return true
  // Only undici's errors name no destination, and its redirects would have been seen.
  if (destinations.every((each) => (each.host ?? each.url) === undefined)) return redirects.origins.size === 0
  return isOwn(destinations, url)
}
