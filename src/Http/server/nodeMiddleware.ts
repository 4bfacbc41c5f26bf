import * as Effect from "effect/Effect"
import * as Result from "effect/Result"
import * as O from "../../internal/options.ts"
import type { ClientOptions } from "../../Resilience/client/runner.ts"
import { Admission, limitFields, type LimitSpec } from "./admission.ts"
import { type LimitControls, withControls } from "./controls.ts"
import type { HeaderFields } from "./responses.ts"

/** The parts of Node's `IncomingMessage` that the middleware reads. */
export interface NodeRequest {
  readonly headers: Readonly<Record<string, string | Array<string> | undefined>>
  readonly socket: {
    readonly remoteAddress?: string | undefined
    readonly destroyed: boolean
    once(event: "close", listener: () => void): unknown
  }
}

/** The parts of Node's `ServerResponse` that the middleware uses. */
export interface NodeResponse {
  statusCode: number
  readonly headersSent: boolean
  readonly writableEnded: boolean
  setHeader(name: string, value: string): unknown
  end(body: string): unknown
  once(event: "close", listener: () => void): unknown
}

const middlewareSpec = O.struct(limitFields)

/** A pipelined response that never got the socket emits no "close", so the socket is watched too, with one listener. */
const socketSignals = new WeakMap<object, AbortSignal>()

const closeSignalOf = (socket: NodeRequest["socket"]): AbortSignal => {
  let signal = socketSignals.get(socket)
  if (signal === undefined) {
    const controller = new AbortController()
    socket.once("close", () => controller.abort())
    socketSignals.set(socket, (signal = controller.signal))
  }
  return signal
}

/**
 * Connect-style middleware, as for Express. The permit is held until the response has ended or the client has gone.
 *
 * @example
 * app.use(limitMiddleware({ rateLimit: { limit: 100, per: "1 min" }, bulkhead: { concurrency: "adaptive" } }))
 */
export const limitMiddleware = <Req extends NodeRequest = NodeRequest, Res extends NodeResponse = NodeResponse>(
  spec: LimitSpec<Req, Res>,
  options?: ClientOptions
): ((request: Req, response: Res, next: (error?: unknown) => void) => void) & LimitControls => {
  const admission = new Admission(middlewareSpec.read(spec, ""))
  return withControls(
    admission,
    options,
    (runner) => (request: Req, response: Res, next: (error?: unknown) => void) => {
      if (request.socket.destroyed) return
      const gone = closeSignalOf(request.socket)
      let passedOn = false
      const setHeaders = (headers: HeaderFields): void =>
        Object.entries(headers).forEach(([name, value]) => response.setHeader(name, value))
      const handler = (headers: HeaderFields): Effect.Effect<Res> =>
        Effect.callback((resume) => {
          // Something else, such as a timeout, may have answered while the request waited.
          if (response.writableEnded) return resume(Effect.succeed(response))
          if (!response.headersSent) setHeaders(headers)
          response.once("close", () => resume(Effect.succeed(response)))
          passedOn = true
          try {
            next()
          } catch (error) {
            // Without us this would have been an uncaught exception, and not a request that hangs.
            queueMicrotask(() => {
              throw error
            })
          }
        })
      const incoming = {
        request,
        peer: request.socket.remoteAddress,
        forwardedFor: request.headers["x-forwarded-for"]?.toString()
      }
      runner.run(admission.admit(incoming, handler), gone).then(
        (outcome) => {
          if (Result.isSuccess(outcome) || response.headersSent) return
          response.statusCode = outcome.failure.status
          setHeaders(outcome.failure.headers)
          response.end(outcome.failure.body)
        },
        (error: unknown) => {
          if (!gone.aborted && !passedOn) next(error)
        }
      )
    }
  )
}
