/** Reads `fetch`'s arguments once, into something that can be sent many times. */

export interface Prepared {
  readonly url: string
  readonly init: RequestInit & { readonly headers: Headers }
  readonly method: string
  readonly oneShot: boolean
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

/**
 * A Request does not say whether its body is a stream. But the Fetch standard has the constructor refuse a stream in
 * "no-cors" mode, before it touches the body, and take any other.
 */
const withoutStream = (request: Request): Request | undefined => {
  try {
    return new Request(request, { method: "POST", mode: "no-cors", redirect: "follow", signal: null })
  } catch {
    return undefined
  }
}

let refusesStreams: boolean | undefined

const bytesOf = (request: Request): Promise<ArrayBuffer> | undefined => {
  try {
    refusesStreams ??=
      withoutStream(
        new Request("http://localhost/", { method: "POST", body: new ReadableStream(), duplex: "half" } as RequestInit)
      ) === undefined
  } catch {
    // Where a Request cannot hold a stream, none does.
    refusesStreams = true
  }
  return refusesStreams ? withoutStream(request)?.arrayBuffer() : undefined
}

const headersOf = (given: HeadersInit | undefined): Headers => {
  try {
    return new Headers(given)
  } catch {
    // The runtime's own message quotes the value, which may be a credential.
    throw new TypeError("A request header has a name or a value that HTTP does not allow")
  }
}

export const prepare = async (input: RequestInfo | URL, given: RequestInit | undefined): Promise<Prepared> => {
  const request = isRequest(input) ? input : undefined
  const method = given?.method ?? request?.method ?? "GET"
  const init: Prepared["init"] = {
    // Passing any options at all resets a Request's referrer.
    ...(request && { referrer: request.referrer, referrerPolicy: request.referrerPolicy }),
    ...given,
    headers: headersOf(given?.headers ?? request?.headers)
  }
  let oneShot = false
  if (given?.body !== undefined && given.body !== null) {
    const body = replayable(given.body)
    if (body === undefined) oneShot = true
    else init.body = body
  } else if (request !== undefined && request.body !== null && !/^(?:GET|HEAD)$/i.test(request.method)) {
    const bytes = bytesOf(request)
    if (bytes === undefined) oneShot = true
    else init.body = await bytes
  }
  return { url: request?.url ?? (input as string | URL).toString(), init, method, oneShot }
}

/** The same request, for another URL. */
export const redirected = (request: Request, init: RequestInit): RequestInit => {
  const { body, cache, credentials, integrity, keepalive, method, mode, redirect } = request
  const stream = init.body === undefined && body !== null ? { body, duplex: "half" } : undefined
  return { cache, credentials, integrity, keepalive, method, mode, redirect, ...init, ...stream }
}

export const parseUrl = (url: string): URL => {
  const base =
    (globalThis as { readonly document?: Document }).document?.baseURI ??
    (globalThis as { readonly location?: Location }).location?.href
  if (!URL.canParse(url, base))
    throw new TypeError("The request's URL is not valid; outside a browser it must be absolute")
  const parsed = new URL(url, base)
  if (parsed.username + parsed.password !== "")
    throw new TypeError("The request's URL holds credentials; send them in an Authorization header")
  return parsed
}
