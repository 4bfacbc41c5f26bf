import * as Effect from "effect/Effect"
import * as Result from "effect/Result"
import * as O from "../../internal/options/options.ts"
import type { ClientOptions, Runner } from "../../Resilience/client/runner.ts"
import { Admission, type Stamp } from "./admission.ts"
import { type LimitControls, withControls } from "./controls.ts"
import { fieldOf, HandlerWatch, type NodeResponse, onFirstByte } from "./nodeResponse.ts"
import { limitFields, type LimitSpec } from "./options.ts"
import { type Refusal, refusalOf } from "./responses.ts"

/** The parts of Node's `IncomingMessage`, or of a framework's request, that the middleware reads. */
export interface NodeRequest {
  readonly headers: Readonly<Record<string, string | Array<string> | undefined>>
  readonly socket: {
    readonly remoteAddress?: string | undefined
    readonly destroyed: boolean
    once(event: "close", listener: () => void): unknown
  }
}

/** Connect-style middleware, with a way in for other frameworks. */
export interface LimitMiddleware<Req, Res> extends LimitControls {
  (request: Req, response: Res, next: (error?: unknown) => void): void
  /** Waits until the request is let in, or gives the refusal for you to send. `response` is Node's own. */
  readonly admit: (request: Req, response: Res) => Promise<Refusal | undefined>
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

const setHeaders = (response: NodeResponse, headers: Refusal["headers"]): void =>
  Object.entries(headers).forEach(([name, value]) => response.setHeader(name, value))

/** Calls `proceed`, and lasts as long as the request should hold its permit. */
const handling = (
  admission: Admission,
  { socket }: NodeRequest,
  response: NodeResponse,
  proceed: () => void
): Effect.Effect<NodeResponse> => {
  const watch = new HandlerWatch(response, socket)
  const answer = Effect.callback<NodeResponse>((resume) => {
    const answered = (): void => resume(Effect.succeed(response))
    response.once("close", () => (response.writableEnded ? answered() : resume(Effect.interrupt)))
    // How long a body takes to stream says nothing about load.
    if (admission.isAdaptive) onFirstByte(response, answered)
    proceed()
  })
  return Effect.onInterrupt(answer, () => admission.linger((ended) => watch.whenDone(ended)))
}

/** Gives the refusal to send, if there is one. For a request that is let in, it settles when the permit is back. */
const decide = async (
  admission: Admission,
  runner: Runner,
  request: NodeRequest,
  response: NodeResponse,
  proceed: () => void
): Promise<Refusal | undefined> => {
  const { headers, socket } = request
  if (socket.destroyed) return undefined
  // Mounted twice, it would wait for a permit that the same request holds.
  if (admission.seen.has(response)) {
    proceed()
    return undefined
  }
  const gone = closeSignalOf(socket)
  const existing = (name: string): string | undefined => fieldOf(response, name)
  let passedOn = false
  const handler = (stamp: Stamp): Effect.Effect<NodeResponse> => {
    admission.seen.add(response)
    // Something else, such as a timeout, may have answered while the request waited.
    if (response.writableEnded) return Effect.succeed(response)
    if (!response.headersSent) setHeaders(response, stamp(existing))
    passedOn = true
    return handling(admission, request, response, proceed)
  }
  // Express, Fastify and Koa work `ip` out by their own settings for proxies.
  const { ip } = request as { readonly ip?: unknown }
  const incoming = {
    request,
    peer: socket.remoteAddress,
    forwardedFor: headers["x-forwarded-for"]?.toString(),
    address: typeof ip === "string" ? ip : undefined,
    existing
  }
  try {
    const outcome = await runner.run(admission.admit(incoming, handler), gone)
    return Result.isFailure(outcome) ? outcome.failure : undefined
  } catch (error) {
    if (gone.aborted || passedOn) return undefined
    // Express takes anything falsy, and "route", for no error.
    throw Object(error) === error ? error : new Error("A function of the limiter's spec failed", { cause: error })
  }
}

/**
 * Connect-style middleware, as for Express. The permit is held until the response has ended; under an adaptive limit, until
 * its first byte.
 *
 * @example
 * app.use(limitMiddleware({ rateLimit: { limit: 100, per: "1 min" }, bulkhead: { concurrency: "adaptive" } }))
 */
export const limitMiddleware = <Req extends NodeRequest = NodeRequest, Res extends NodeResponse = NodeResponse>(
  spec: LimitSpec<Req, Res>,
  options?: ClientOptions
): LimitMiddleware<Req, Res> => {
  const admission = new Admission(middlewareSpec.read(spec, ""))
  return withControls(admission, options, (runner) => {
    const middleware = (request: Req, response: Res, next: (error?: unknown) => void): void => {
      const proceed = (): void => {
        try {
          next()
        } catch (error) {
          // Without us this would have been an uncaught exception, and not a request that hangs.
          queueMicrotask(() => {
            throw error
          })
        }
      }
      const send = (refusal: Refusal | undefined): void => {
        if (refusal === undefined || response.headersSent) return
        response.statusCode = refusal.status
        setHeaders(response, refusal.headers)
        response.end(refusal.body)
      }
      decide(admission, runner, request, response, proceed).then(send, next)
    }
    const admit = (request: Req, response: Res): Promise<Refusal | undefined> =>
      new Promise((resolve, reject) => {
        // A request that was never let in must not reach its handler, even if nobody waits for an answer.
        const settle = (refusal: Refusal | undefined): void => resolve(refusal ?? refusalOf(undefined, {}, undefined))
        decide(admission, runner, request, response, () => resolve(undefined)).then(settle, reject)
      })
    return Object.assign(middleware, { admit })
  })
}
