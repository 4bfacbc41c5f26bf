/** A `fetch` response: finding it, releasing it, and ending its body at the deadline. */
import * as Cause from "effect/Cause"
import { slot } from "../../internal/platform/slot.ts"
import { unrefTimeout } from "../../internal/time/unref.ts"
import { Attempt, type AttemptContext } from "../../Resilience/client/attempt.ts"
import { promisedSource } from "../../Resilience/stream/source.ts"
import type { ResponseAdapter } from "./exchange.ts"

export const isResponse = (value: unknown): value is Response =>
  typeof (value as Response | undefined)?.headers?.get === "function" && !(value instanceof Error)

/** The try that each response came from. Its signal is the one that the transport has. */
const tries = /* @__PURE__ */ slot<Response, Attempt>()

/** What the body is under node-fetch and its like. */
interface NodeBody {
  on(event: "error", listener: () => void): unknown
  destroy(): unknown
}

/** Frees the connection of a response that nobody will read. */
export const release = (response: Response): void => {
  const body = response.body as Partial<ReadableStream & NodeBody> | null
  if (typeof body?.destroy !== "function") return void (async () => body?.cancel?.())().catch(() => {})
  // Such a body may be only a pipe from the socket, which the signal closes.
  body.on?.("error", () => {})
  abort(response, undefined)
  body.destroy()
}

export const adapter: ResponseAdapter<Response> = {
  responseIn: (outcome) => {
    // A custom fetch may throw for a bad status, with the response in the error.
    const found = isResponse(outcome) ? outcome : (outcome as { readonly response?: unknown } | undefined)?.response
    return isResponse(found) ? found : undefined
  },
  header: (response, name) => response.headers.get(name) ?? undefined,
  isRedirected: (response) => response.redirected,
  release,
  body: (response) =>
    response.body === null || response.body === undefined
      ? undefined
      : promisedSource(() => ({ open: () => response.body, abort: (reason) => abort(response, reason) }))
}

/** Gives a response, and its clones, what its constructor cannot. */
export const overriding = (response: Response, fields: Partial<Response>): Response => {
  const original = response.clone.bind(response)
  for (const [name, value] of Object.entries({ ...fields, clone: () => overriding(original(), fields) }))
    Object.defineProperty(response, name, { value, configurable: true })
  return response
}

/** The same response, but for its body. */
export const withBody = (response: Response, body: ReadableStream<Uint8Array>): Response => {
  const { headers, redirected, status, statusText, type, url } = response
  return overriding(new Response(body, { status, headers: [...headers] }), {
    headers,
    redirected,
    statusText,
    type,
    url
  })
}

export const noteTry = (outcome: unknown, attempt: AttemptContext): void => {
  const response = adapter.responseIn(outcome)
  if (response !== undefined) tries.set(response, attempt as Attempt)
}

const abort = (response: Response, reason: unknown): void => {
  const attempt = tries.get(response)
  if (attempt !== undefined) Attempt.abort(attempt, reason)
}

/** Node's streams have a promise here, which settles once they are read, cancelled or broken. */
const CLOSED = Symbol.for("nodejs.webstream.isClosedPromise")

const whenClosed = (body: object, callback: () => void): void =>
  void (body as { readonly [CLOSED]?: { readonly promise?: Promise<void> } })[CLOSED]?.promise?.then(callback, callback)

/** Where nothing tells us that a body has been read, the timer runs its course. It keeps no process alive. */
export const abortBodyAfter = (response: Response, millis: number, name: string): void => {
  const cancel = unrefTimeout(() => {
    // On abort, Node 20 and 22 cancel a body that is not locked. If it was cloned, that rejects where nobody can catch it.
    const { body } = response
    const reader = body?.locked === false ? body.getReader() : undefined
    abort(response, new Cause.TimeoutError(`Policy "${name}" timed out while the body was being read`))
    reader?.releaseLock()
  }, millis)
  whenClosed(response.body!, cancel)
}
