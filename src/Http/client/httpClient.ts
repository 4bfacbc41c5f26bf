import * as Cause from "effect/Cause"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as HttpClient from "effect/http/HttpClient"
import * as HttpClientError from "effect/http/HttpClientError"
import * as HttpClientRequest from "effect/http/HttpClientRequest"
import * as HttpClientResponse from "effect/http/HttpClientResponse"
import * as Option from "effect/Option"
import * as Stream from "effect/Stream"
import { spawn } from "../../internal/fibers.ts"
import { uniqueId } from "../../internal/random.ts"
import { nowOf } from "../../internal/time.ts"
import type { Exact } from "../../Layer/service.ts"
import type { SpecError, SpecServices } from "../../Resilience/spec/types.ts"
import { type Endpoint, pathWithin, type Route, routesOf } from "./endpoints.ts"
import { Exchange, type ResponseAdapter } from "./exchange.ts"
import type { HttpSpec } from "./preset.ts"
import { IDEMPOTENCY_KEY } from "./rules.ts"

type Response = HttpClientResponse.HttpClientResponse

/** Changes to an `HttpClient` preset. Its `whenResult` predicates are given the `HttpClientResponse`. */
export type HttpClientSpec = HttpSpec<Response>

type Preset = {
  readonly totalTimeout: number
  readonly timeout: number
  readonly circuitBreaker: true
  readonly bulkhead: {}
}
type Paused<S> = S extends { readonly pauseOn429: true } ? { readonly rateLimit: {} } : {}
type Effective<S> = Omit<Preset & Paused<S>, keyof S> & S

/** Protects a client. Each client that it is applied to gets state of its own. */
export type ClientTransform<S> = <E, R>(
  client: HttpClient.HttpClient.With<E, R>
) => HttpClient.HttpClient.With<SpecError<Effective<S>, E>, R | SpecServices<S>>

const adapter: ResponseAdapter<Response> = {
  responseIn: (outcome) => {
    if (HttpClientError.isHttpClientError(outcome))
      return outcome.reason._tag === "StatusCodeError" ? outcome.reason.response : undefined
    return typeof outcome === "object" && outcome !== null && HttpClientResponse.TypeId in outcome
      ? (outcome as Response)
      : undefined
  },
  header: (response, name) => response.headers[name],
  // A response has no way to close it, but a reader that is interrupted aborts its request.
  release: (response, env) => spawn(env.context, response.arrayBuffer).interruptUnsafe()
}

/** The same response, whose body fails at `deadline`. The timer runs only while somebody reads. */
const withDeadline = (response: Response, deadline: number): Response => {
  const expiry = Effect.withFiber((fiber) =>
    Effect.andThen(
      Effect.sleep(Duration.millis(Math.max(0, deadline - nowOf(fiber)))),
      Effect.failSync(() => {
        const cause = new Cause.TimeoutError("The total timeout passed while the body was being read")
        return new HttpClientError.HttpClientError({
          reason: new HttpClientError.TransportError({ request: response.request, cause, description: cause.message })
        })
      })
    )
  )
  const readers = (["json", "text", "arrayBuffer", "formData", "urlParamsBody"] as const).map((name) => [
    name,
    { get: () => Effect.raceFirst(response[name] as Effect.Effect<unknown, unknown>, expiry) }
  ])
  return Object.create(response, {
    ...Object.fromEntries(readers),
    stream: { get: () => Stream.interruptWhen(response.stream, expiry) }
  }) as Response
}

const isOneShot = ({ body }: HttpClientRequest.HttpClientRequest): boolean =>
  body._tag === "Stream" || (body._tag === "Raw" && !isReplayable(body.body))

const isReplayable = (body: unknown): boolean =>
  typeof body !== "object" ||
  body === null ||
  ArrayBuffer.isView(body) ||
  [ArrayBuffer, Blob, FormData, URLSearchParams].some((type) => body instanceof type)

const make = <S>(spec: unknown, routes: ReadonlyArray<Route> | undefined): ClientTransform<S> => {
  // Made once now, so that bad options fail where they are written.
  new Exchange(adapter, spec, routes).stack.close()
  return ((client: HttpClient.HttpClient.With<unknown, unknown>) => {
    const exchange = new Exchange(adapter, spec, routes)
    const send = (original: HttpClientRequest.HttpClientRequest): Effect.Effect<Response, unknown, unknown> => {
      const request = exchange.needsKey(original.method, IDEMPOTENCY_KEY in original.headers)
        ? HttpClientRequest.setHeader(original, IDEMPOTENCY_KEY, `"${uniqueId()}"`)
        : original
      const answer = exchange.send({
        method: request.method,
        hasIdempotencyKey: Boolean(request.headers[IDEMPOTENCY_KEY]),
        oneShot: isOneShot(request),
        target: (routes && pathWithin(routes, request.url)) ?? Option.getOrUndefined(HttpClientRequest.toUrl(request)),
        send: (url) =>
          client.postprocess(Effect.succeed(url === undefined ? request : HttpClientRequest.setUrl(request, url)))
      })
      return Effect.flatMap(answer, ({ result, timeLeft }) =>
        Effect.withFiber((fiber) =>
          Effect.succeed(
            timeLeft < Infinity && adapter.responseIn(result) === result
              ? withDeadline(result as Response, nowOf(fiber) + timeLeft)
              : (result as Response)
          )
        )
      )
    }
    return HttpClient.makeWith(Effect.flatMap(send), client.preprocess)
  }) as ClientTransform<S>
}

/**
 * Gives an `HttpClient` what `resilientFetch` has, with typed errors.
 *
 * @example
 * const client = (yield* HttpClient.HttpClient).pipe(resilientClient({ timeout: "5s" }))
 */
export const resilientClient = <const S extends HttpClientSpec = {}>(
  spec?: Exact<S, HttpClientSpec>
): ClientTransform<S> => make<S>(spec, undefined)

/** Gives an `HttpClient` what `hedgedFetch` has, with typed errors. */
export const hedgedClient = <const S extends HttpClientSpec = {}>(
  endpoints: ReadonlyArray<Endpoint>,
  spec?: Exact<S, HttpClientSpec>
): ClientTransform<S> => make<S>(spec, routesOf(endpoints))
