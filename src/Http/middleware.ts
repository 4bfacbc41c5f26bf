import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Result from "effect/Result"
import * as HttpEffect from "effect/http/HttpEffect"
import * as HttpServerRequest from "effect/http/HttpServerRequest"
import * as HttpServerResponse from "effect/http/HttpServerResponse"
import * as O from "../internal/options.ts"
import type { Exact } from "../Layer/service.ts"
import type { SpecServices } from "../Resilience/specTypes.ts"
import { Gate, type HeaderFields, limitFields, type LimitSpec } from "./gate.ts"

type Request = HttpServerRequest.HttpServerRequest
type Response = HttpServerResponse.HttpServerResponse

const limitSpec = O.struct(limitFields)

/**
 * Middleware for Effect's HTTP server. It holds the state, so make it once. The server interrupts a request whose client
 * has gone, which frees its permit.
 *
 * @example
 * HttpServer.serve(app.pipe(limitRequests({ rateLimit: { limit: 100, per: "1 min" } })))
 */
export const limitRequests = <const S extends LimitSpec<Request, Response>>(
  spec: Exact<S, LimitSpec<Request, Response>>
): (<E, R>(app: Effect.Effect<Response, E, R>) => Effect.Effect<Response, E, R | Request | SpecServices<S>>) => {
  const gate = new Gate(limitSpec.read(spec, ""))
  return (app) =>
    HttpServerRequest.HttpServerRequest.use((request) => {
      const incoming = {
        request,
        peer: Option.getOrUndefined(request.peerAddress),
        forwardedFor: request.headers["x-forwarded-for"]
      }
      const handler = (headers: HeaderFields): Effect.Effect<Response, unknown, unknown> =>
        Effect.andThen(
          HttpEffect.appendPreResponseHandler((_, response) =>
            Effect.succeed(HttpServerResponse.setHeaders(response, headers))
          ),
          app
        )
      return Effect.map(gate.admit(incoming, handler), (outcome) =>
        Result.isSuccess(outcome) ? outcome.success : HttpServerResponse.text(outcome.failure.body, outcome.failure)
      )
    }) as never
}
