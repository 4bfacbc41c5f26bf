import * as Effect from "effect/Effect"
import * as Result from "effect/Result"
import { invalid } from "../../internal/invalid.ts"
import * as O from "../../internal/options.ts"
import { attemptOf } from "../../Resilience/client/attempt.ts"
import { controlsOf, lifecycleOf, runnerFor } from "../../Resilience/client/controls.ts"
import type { ClientOptions, Runner } from "../../Resilience/client/runner.ts"
import type { SpecClient } from "../../Resilience/client/types.ts"
import { Gate, type HeaderFields, limitFields, type LimitSpec } from "./admission.ts"

export type { LimitSpec }

/** What a limited handler or middleware has besides. The key of a client that is known by its address is `@` and that. */
export type LimitControls = Pick<
  SpecClient,
  "rateLimiter" | "bulkhead" | "describe" | "health" | "onEvent" | "dispose" | typeof Symbol.asyncDispose
>

const withControls = <F extends object>(
  gate: Gate,
  options: unknown,
  make: (runner: Runner) => F
): F & LimitControls => {
  const runner = runnerFor([gate.stack], options)
  return Object.assign(
    make(runner),
    controlsOf(gate.stack, runner),
    lifecycleOf(runner, () => [gate.stack])
  ) as F & LimitControls
}

const withHeaders = (response: Response, headers: HeaderFields): Response => {
  const add = (target: Response): Response => {
    for (const [name, value] of Object.entries(headers)) target.headers.set(name, value)
    return target
  }
  try {
    return add(response)
  } catch {
    // The headers of a redirect or a fetched response cannot be changed. An upgrade cannot even be copied.
    return response?.status >= 200 ? add(new Response(response.body, response)) : response
  }
}

const handlerSpec = O.struct({ ...limitFields, address: O.callback<(...args: Array<unknown>) => string | undefined>() })

/**
 * Limits a `(Request) => Response` handler. The permit is held until the handler returns, or the request's signal aborts.
 * A Request does not know its sender, so a rate limit needs `key`, `address` or `trustProxy`.
 *
 * @example
 * limitHandler(handler, { rateLimit: { limit: 100, per: "1 min" }, key: (request) => userOf(request) })
 */
export const limitHandler = <Req extends Request, Rest extends Array<unknown>>(
  handler: (request: Req, ...rest: Rest) => Response | PromiseLike<Response>,
  spec: LimitSpec<NoInfer<Req>, Response> & {
    /** The address of the connection's other end, from the handler's arguments. */
    readonly address?: NoInfer<(request: Req, ...rest: Rest) => string | undefined> | undefined
  },
  options?: ClientOptions
): ((request: Req, ...rest: Rest) => Promise<Response>) & LimitControls => {
  O.callback().read(handler, "handler")
  const { address, ...given } = handlerSpec.read(spec, "")
  if (given.rateLimit && !(given.key ?? address ?? given.trustProxy))
    throw invalid("key", undefined, "key, address or trustProxy, to tell clients apart")
  const gate = new Gate(given)
  return withControls(gate, options, (runner) => async (request: Req, ...rest: Rest) => {
    const incoming = {
      request,
      peer: address?.(request, ...rest),
      forwardedFor: request.headers.get("x-forwarded-for") ?? undefined
    }
    const outcome = await runner.run(
      gate.admit(incoming, (headers) =>
        Effect.map(
          attemptOf(() => handler(request, ...rest)),
          (response) => withHeaders(response, headers)
        )
      ),
      request.signal
    )
    return Result.isSuccess(outcome)
      ? (outcome.success as Response)
      : new Response(outcome.failure.body, outcome.failure)
  })
}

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
  const gate = new Gate(middlewareSpec.read(spec, ""))
  return withControls(gate, options, (runner) => (request: Req, response: Res, next: (error?: unknown) => void) => {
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
    runner.run(gate.admit(incoming, handler), gone).then(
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
  })
}
