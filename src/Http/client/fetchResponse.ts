/** A `fetch` response: finding it, releasing it, and ending its body at the deadline. */
import * as Cause from "effect/Cause"
import { slot } from "../../internal/platform/slot.ts"
import { unrefTimeout } from "../../internal/time/unref.ts"
import { Attempt, type AttemptContext } from "../../Resilience/client/attempt.ts"
import { promisedSource } from "../../Resilience/stream/source.ts"
import type { ResponseAdapter } from "./exchange.ts"

const isResponse = (value: unknown): value is Response =>
  typeof (value as Response | undefined)?.headers?.get === "function" && !(value instanceof Error)

/** The try that each response came from. Its signal is the one that the transport has. */
const tries = /* @__PURE__ */ slot<Response, Attempt>()

/** What the body is under node-fetch and its like. */
interface NodeBody {
  on(event: "error", listener: () => void): unknown
  destroy(): unknown
}

export const adapter: ResponseAdapter<Response> = {
  // A custom fetch may throw for a bad status, with the response in the error.
  responseIn: (outcome) =>
    [outcome, (outcome as { readonly response?: unknown } | undefined)?.response].find(isResponse),
  header: (response, name) => response.headers.get(name) ?? undefined,
  release: (response) => {
    const body = response.body as Partial<ReadableStream & NodeBody> | null
    if (typeof body?.destroy !== "function") return void (async () => body?.cancel?.())().catch(() => {})
    // Such a body may be only a pipe from the socket, which the signal closes.
    body.on?.("error", () => {})
    abort(response, undefined)
    body.destroy()
  },
  body: (response) =>
    response.body === null || response.body === undefined
      ? undefined
      : promisedSource(() => ({ open: () => response.body, abort: (reason) => abort(response, reason) }))
}

/** The same response, but for its body. */
export const withBody = (response: Response, body: ReadableStream<Uint8Array>): Response => {
  const like = (copy: Response): Response => {
    const { headers, redirected, statusText, type, url } = response
    const own = { headers, redirected, statusText, type, url, clone: () => like(Response.prototype.clone.call(copy)) }
    for (const [name, value] of Object.entries(own)) Object.defineProperty(copy, name, { value, configurable: true })
    return copy
  }
  return like(new Response(body, { status: response.status, headers: [...response.headers] }))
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
