/** The body of a `Request`, which cannot be read without using it up. */

/** A body up to this size is read before it is sent, so that any request can be sent again if it never left. */
const SMALL_BYTES = 2 ** 20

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

const tellsStreams = (): boolean => {
  try {
    refusesStreams ??=
      withoutStream(
        new Request("http://localhost/", { method: "POST", body: new ReadableStream(), duplex: "half" } as RequestInit)
      ) === undefined
  } catch {
    // Where a Request cannot hold a stream, none does.
    refusesStreams = true
  }
  return refusesStreams
}

export const dropBody = ({ body }: Request): void => void body?.cancel?.().catch(() => {})

/** On Deno, a look at a Request's body turns it into a stream, which is then sent with no length. So a copy is looked at. */
export const hasBody = (request: Request): boolean => {
  if (tellsStreams() || request.bodyUsed) return request.body !== null
  const copy = request.clone()
  dropBody(copy)
  return copy.body !== null
}

/** Moves the body into a Request of our own. Undefined if the body is a stream, or may be one. */
export const takeBody = (request: Request): Request | undefined => (tellsStreams() ? withoutStream(request) : undefined)

/**
 * Reads a body, and holds one copy of it. Undefined if it has more than `most` bytes. It is a Blob because Node 20 cannot
 * send a buffer again after a redirect.
 */
export const blobOf = async (request: Request, most: number = Infinity): Promise<Blob | undefined> => {
  const reader = request.body?.getReader()
  if (reader === undefined) return new Blob([await request.arrayBuffer()])
  const parts: Array<Blob> = []
  for (let next, size = 0; !(next = await reader.read()).done; parts.push(new Blob([next.value]))) {
    if ((size += next.value.byteLength) > most) return void reader.cancel().catch(() => {})
  }
  return new Blob(parts)
}

/** The body if it is small. `request` can then no longer be sent. */
export const smallBody = async (request: Request): Promise<Blob | undefined> => {
  const blob = await blobOf(request.clone(), SMALL_BYTES)
  if (blob !== undefined) dropBody(request)
  return blob
}
