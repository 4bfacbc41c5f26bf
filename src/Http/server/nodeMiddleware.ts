import * as Effect from "effect/Effect"
import * as Result from "effect/Result"
import { onAbort } from "../../internal/call/signal.ts"
import * as O from "../../internal/options/options.ts"
import type { ClientOptions, Runner } from "../../Resilience/client/runner.ts"
import { SHOULD_RETRY } from "../headers.ts"
import { Admission } from "./admission.ts"
import type { Stamp } from "./answers.ts"
import { type LimitControls, withControls } from "./controls.ts"
import { HandlerWatch } from "./handlerWatch.ts"
import { beforeHead, fieldOf, type NodeResponse, onFirstByte, onOver, onUpgrade } from "./nodeResponse.ts"
import { limitFields, type LimitSpec } from "./options.ts"
import { type Refusal, refusalOf, tooLate } from "./responses.ts"
import type { Visit } from "./visit.ts"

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

const closeSignalOf = (socket: NodeRequest["socket"]): AbortSignal | undefined => {
  // A serverless adapter's socket is a plain object.
  if (typeof socket.once !== "function") return undefined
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

const send = (response: NodeResponse, refusal: Refusal): void => {
  response.statusCode = refusal.status
  const earlier = (response.getHeader?.("set-cookie") ?? []) as string | Array<string>
  setHeaders(response, refusal.headers)
  if (refusal.cookies !== undefined) response.setHeader("set-cookie", [earlier, refusal.cookies].flat() as never)
  response.end(refusal.body)
}

/** Headers that a handler has set for its own answer, and that would be wrong for ours. */
const BODY_HEADERS = [
  "cache-control",
  "content-disposition",
  "content-encoding",
  "content-length",
  "etag",
  "transfer-encoding"
]

interface Unanswered extends NodeResponse {
  readonly req?: { readonly complete?: boolean; readonly httpVersionMajor?: number; destroy?(): unknown }
  removeHeader?(name: string): void
}

const sendTooLate = (response: Unanswered, socket: NodeRequest["socket"]): void => {
  const { req } = response
  // Node forgets a request that has been answered. Whoever reads its body would never hear that the upload has ended.
  if (req?.complete === false && req.httpVersionMajor === 1) {
    response.setHeader("Connection", "close")
    socket.once("close", () => req.destroy?.())
  }
  for (const name of BODY_HEADERS) if (fieldOf(response, name) !== undefined) response.removeHeader?.(name)
  const refusal = tooLate()
  send(response, { ...refusal, headers: { ...refusal.headers, "Content-Length": String(refusal.body.length) } })
}

/** Calls `proceed`, and lasts as long as the request should hold its permit. */
const handling = (
  admission: Admission,
  { socket }: NodeRequest,
  response: NodeResponse,
  visit: Visit,
  proceed: () => void
): Effect.Effect<NodeResponse> =>
  Effect.callback<NodeResponse>((resume) => {
    // After the deadline, what is sent is ours, and the handler is still at work.
    const answered = (): void => (visit.stopped === undefined ? resume(Effect.succeed(response)) : undefined)
    onOver(response, (isSent) => (isSent ? answered() : resume(Effect.interrupt)))
    // How long a body takes to stream says nothing about load.
    if (admission.isAdaptive) onFirstByte(response, answered)
    if (admission.marks)
      beforeHead(
        response,
        (status) => admission.forbidsRetry(visit, status) && response.setHeader(SHOULD_RETRY, "false")
      )
    onUpgrade(response, socket, () => (visit.end(), answered()))
    proceed()
  })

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
  /** Set once the handler has the request. */
  let watch: HandlerWatch | undefined
  const timeOut = (): void => {
    if (!response.headersSent) watch?.answerWith(() => sendTooLate(response, socket))
  }
  const visit = admission.visit(request, { response: { hasBegun: () => response.headersSent, timeOut } })
  let isOver = false
  const over = (isSent: boolean = response.writableEnded): void => {
    unwatch?.()
    if (!isSent && !isOver) visit.abort()
    isOver = true
    visit.end()
  }
  const unwatch = gone && onAbort(gone, over)
  onOver(response, over)
  const handler = (stamp: Stamp): Effect.Effect<NodeResponse> => {
    admission.seen.add(response)
    // Something else, such as a timeout, may have answered while the request waited.
    if (response.writableEnded) return Effect.succeed(response)
    if (!response.headersSent) setHeaders(response, stamp(existing))
    const own = (watch = new HandlerWatch(response, socket))
    return Effect.onInterrupt(handling(admission, request, response, visit, proceed), () =>
      admission.linger((ended) => own.whenDone(ended))
    )
  }
  // Express, Fastify and Koa work `ip` out by their own settings for proxies.
  const { ip } = request as { readonly ip?: unknown }
  const incoming = {
    request,
    peer: socket.remoteAddress,
    header: (name: string) => headers[name]?.toString(),
    visit,
    address: typeof ip === "string" ? ip : undefined,
    existing
  }
  try {
    const outcome = await runner.run(admission.admit(incoming, handler), gone)
    return Result.isFailure(outcome) && watch === undefined ? outcome.failure : undefined
  } catch (error) {
    if (gone?.aborted === true || watch !== undefined) return undefined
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
      const refuse = (refusal: Refusal | undefined): void => {
        if (refusal !== undefined && !response.headersSent) send(response, refusal)
      }
      decide(admission, runner, request, response, proceed).then(refuse, next)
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
