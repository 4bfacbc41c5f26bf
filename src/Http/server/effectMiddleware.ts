import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Cookies from "effect/http/Cookies"
import * as HttpEffect from "effect/http/HttpEffect"
import * as HttpServerRequest from "effect/http/HttpServerRequest"
import * as HttpServerResponse from "effect/http/HttpServerResponse"
import * as Option from "effect/Option"
import * as Result from "effect/Result"
import * as O from "../../internal/options/options.ts"
import { StacksId } from "../../Resilience/spec/stack.ts"
import type { Behind } from "../../Resilience/spec/types.ts"
import { SHOULD_RETRY } from "../headers.ts"
import { Admission } from "./admission.ts"
import type { Stamp } from "./answers.ts"
import { limitFields, type LimitSpec } from "./options.ts"
import type { Refusal } from "./responses.ts"
import type { Exact } from "../../Layer/exact.ts"

type ServerRequest = HttpServerRequest.HttpServerRequest
type ServerResponse = HttpServerResponse.HttpServerResponse
type App = Effect.Effect<ServerResponse, unknown, unknown>

const refused = ({ body, cookies = [], headers, status }: Refusal): ServerResponse =>
  HttpServerResponse.text(body, {
    status,
    headers: { ...headers, "set-cookie": undefined },
    cookies: Cookies.fromSetCookie(cookies),
    contentType: headers["Content-Type"]
  })

const limitSpec = O.struct(limitFields)

/** The app is told to stop, and keeps its permit until it has. */
const stopping = (admission: Admission, app: Fiber.Fiber<ServerResponse, unknown>): Effect.Effect<void> =>
  Effect.withFiber(({ id }) => {
    app.interruptUnsafe(id)
    return admission.linger((ended) => void app.addObserver(ended))
  })

// Effect's server runs middleware uninterruptibly, but a waiting request must leave the queue when its client goes.
// So the admission is made interruptible, and the app runs in a child fiber with its original interruptibility,
// unless it has a deadline.
const limited = (admission: Admission, request: ServerRequest, app: App): App =>
  Effect.uninterruptibleMask((restore) => {
    let running: Fiber.Fiber<ServerResponse, unknown> | undefined
    const visit = admission.visit(request, {})
    const handler = (stamp: Stamp): App =>
      HttpEffect.appendPreResponseHandler((_, response) =>
        Effect.succeed(
          HttpServerResponse.setHeaders(response, {
            ...stamp((name) => response.headers[name], response.status),
            ...(admission.forbidsRetry(visit, response.status) && { [SHOULD_RETRY]: "false" })
          })
        )
      ).pipe(
        Effect.andThen(
          Effect.forkChild(visit.timeout === undefined ? restore(app) : Effect.interruptible(app), {
            startImmediately: true,
            uninterruptible: true
          })
        ),
        Effect.map((fiber) => (running = fiber)),
        Effect.uninterruptible,
        Effect.flatMap((fiber) => Effect.onInterrupt(Fiber.join(fiber), () => stopping(admission, fiber)))
      )
    const incoming = {
      request,
      peer: Option.getOrUndefined(request.peerAddress),
      header: (name: string) => request.headers[name],
      visit
    }
    return Effect.matchCauseEffect(Effect.interruptible(admission.admit(incoming, handler)), {
      onSuccess: (outcome) =>
        Effect.succeed(Result.isSuccess(outcome) ? (outcome.success as ServerResponse) : refused(outcome.failure)),
      onFailure: (cause) =>
        running === undefined || running.pollUnsafe() !== undefined
          ? Effect.failCause(cause)
          : Effect.andThen(Fiber.interrupt(running), Fiber.join(running))
    })
  })

/**
 * Middleware for Effect's HTTP server. It holds the state, so make it once. The permit is held until the app has made its
 * response, or has stopped.
 *
 * @example
 * HttpServer.serve(app.pipe(limitRequests({ rateLimit: { limit: 100, per: "1 min" } })))
 */
export const limitRequests = <const S extends LimitSpec<ServerRequest, ServerResponse>>(
  spec: Exact<S, LimitSpec<ServerRequest, ServerResponse>>
): (<E, R>(
  app: Effect.Effect<ServerResponse, E, R>
) => Effect.Effect<ServerResponse, E, R | ServerRequest | Behind<S>["services"]>) => {
  const admission = new Admission(limitSpec.read(spec, ""))
  const middleware = (app: App): App =>
    HttpServerRequest.HttpServerRequest.use((request) => limited(admission, request, app))
  return Object.assign(middleware, { [StacksId]: { stacks: () => [admission.stack] } }) as never
}
