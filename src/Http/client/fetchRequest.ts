/** Reads `fetch`'s arguments once, into something that can be sent many times. */
import { hasBody, takeBody } from "./requestBody.ts"

export interface PreparedRequest {
  /** What to pass on in place of the first argument, which the caller may change. */
  readonly input: RequestInfo | URL
  readonly url: string
  readonly signal: AbortSignal | undefined
  readonly options: unknown
  readonly init: RequestInit & { readonly headers: Headers }
  readonly method: string
  readonly oneShot: boolean
  /** Holds the body of a Request, unless that is a stream. */
  readonly carrier: Request | undefined
}

export const isRequest = (input: unknown): input is Request =>
  typeof input === "object" &&
  input !== null &&
  typeof (input as Request).url === "string" &&
  typeof (input as Request).method === "string"

/** Copies what the caller could change between tries. Undefined for a stream, or for anything else unknown. */
const replayable = (body: BodyInit): BodyInit | undefined => {
  if (typeof body !== "object" || body instanceof Blob) return body
  if (body instanceof URLSearchParams) return new URLSearchParams(body)
  if (body instanceof ArrayBuffer) return body.slice(0)
  if (ArrayBuffer.isView(body)) return new Uint8Array(body.buffer, body.byteOffset, body.byteLength).slice()
  if (!(body instanceof FormData)) return undefined
  const form = new FormData()
  body.forEach((value, name) => form.append(name, value))
  return form
}

const headersOf = (given: HeadersInit | undefined): Headers => {
  try {
    return new Headers(given)
  } catch {
    // The runtime's own message quotes the value, which may be a credential.
    throw new TypeError("A request header has a name or a value that HTTP does not allow")
  }
}

/** The members of `RequestInit` in the Fetch standard, and undici's `dispatcher`. */
const members = [
  "body",
  "cache",
  "credentials",
  "dispatcher",
  "duplex",
  "headers",
  "integrity",
  "keepalive",
  "method",
  "mode",
  "priority",
  "redirect",
  "referrer",
  "referrerPolicy",
  "signal",
  "window",
  "resilience"
]

type FetchInit = RequestInit & { readonly resilience?: unknown }

/** `fetch` reads its options through getters and prototypes, which is how a Request can stand for them. */
const snapshotOf = (given: RequestInit | null | undefined): FetchInit => {
  if (given === undefined || given === null) return {}
  if (Object(given) !== given) throw new TypeError("The second argument of fetch must be an object")
  if (Object.getPrototypeOf(given) === Object.prototype) return { ...given }
  const names = new Set(members)
  // Options of other runtimes and frameworks, which may be inherited.
  if (!isRequest(given)) for (const name in given) names.add(name)
  const entries = [...names].map((name) => [name, (given as Record<string, unknown>)[name]] as const)
  return Object.fromEntries(entries.filter(([, value]) => value !== undefined))
}

/** Reads everything now, as `fetch` does, since the caller may change it as soon as the call has returned. */
export const prepare = (input: RequestInfo | URL, own: RequestInit | undefined): PreparedRequest => {
  const request = isRequest(input) ? input : undefined
  const url = request?.url ?? String(input as string | URL)
  const { resilience: options, ...given } = snapshotOf(own)
  const signal = (given.signal === undefined ? request?.signal : given.signal) ?? undefined
  signal?.throwIfAborted?.()
  const init: PreparedRequest["init"] = {
    // We always pass options, and any at all reset a Request's referrer.
    ...(request && Object.values(given).every((value) => value === undefined) && referrerOf(request)),
    ...given,
    headers: headersOf(given.headers === undefined ? request?.headers : given.headers)
  }
  let oneShot = false
  let carrier: Request | undefined
  if (given.body !== undefined && given.body !== null) {
    const body = replayable(given.body)
    if (body === undefined) oneShot = true
    else init.body = body
  } else if (request !== undefined && !/^(?:GET|HEAD)$/i.test(request.method) && hasBody(request)) {
    carrier = takeBody(request)
    oneShot = carrier === undefined
  }
  const method = String(given.method === undefined ? (request?.method ?? "GET") : given.method)
  const copy = request ?? (input instanceof URL ? new URL(url) : url)
  return { input: copy, url, signal, options, init, method, oneShot, carrier }
}

const referrerOf = ({ referrer, referrerPolicy }: Request): RequestInit => ({ referrer, referrerPolicy })

/** A Request's options, with `init` laid over them. */
export const asInit = (request: Request, init: RequestInit): RequestInit => {
  const { body, cache, credentials, integrity, keepalive, method, mode, redirect } = request
  const stream = init.body === undefined && body !== null ? { body, duplex: "half" } : undefined
  const own = Object.fromEntries(Object.entries(init).filter(([, value]) => value !== undefined))
  return { cache, credentials, integrity, keepalive, method, mode, redirect, ...own, ...stream }
}

export const parseUrl = (url: string): URL => {
  const base =
    (globalThis as { readonly document?: Document }).document?.baseURI ??
    (globalThis as { readonly location?: Location }).location?.href
  let parsed: URL
  try {
    parsed = new URL(url, base)
  } catch {
    // The runtime's own error holds the URL.
    throw new TypeError("The request's URL is not valid; outside a browser it must be absolute")
  }
  if (parsed.username + parsed.password !== "")
    throw new TypeError("The request's URL holds credentials; send them in an Authorization header")
  return parsed
}
