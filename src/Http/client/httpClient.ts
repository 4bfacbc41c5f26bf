import * as Cause from "effect/Cause"
import * as Context from "effect/Context"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as FetchHttpClient from "effect/http/FetchHttpClient"
import * as HttpClient from "effect/http/HttpClient"
import * as HttpClientError from "effect/http/HttpClientError"
import * as HttpClientRequest from "effect/http/HttpClientRequest"
import * as HttpClientResponse from "effect/http/HttpClientResponse"
import * as Option from "effect/Option"
import * as Stream from "effect/Stream"
import { invalid } from "../../internal/options/invalid.ts"
import { type AnyEffect, type AnyFiber, withEnv } from "../../internal/platform/env.ts"
import { spawn } from "../../internal/platform/fibers.ts"
import { uniqueId } from "../../internal/time/random.ts"
import { nowOf } from "../../internal/time/time.ts"
import { Attempt } from "../../Resilience/client/attempt.ts"
import { StacksId } from "../../Resilience/spec/stack.ts"
import type { Behind } from "../../Resilience/spec/types.ts"
import { streamSource } from "../../Resilience/stream/effect.ts"
import { deliver, type Outgoing } from "./delivery.ts"
import { type Destination, type Endpoint, pathWithin, routesOf, type TryChanges } from "./endpoints.ts"
import { Exchange, type ResponseAdapter } from "./exchange.ts"
import {
  type HttpSpec,
  type InterceptContext,
  interceptContext,
  type ReadOptions,
  type RequestOptions,
  requestOptions
} from "./preset.ts"
import { confining } from "./redirects.ts"
import { IDEMPOTENCY_KEY } from "./rules.ts"
import type { Exact } from "../../Layer/exact.ts"

type Request = HttpClientRequest.HttpClientRequest
type Response = HttpClientResponse.HttpClientResponse

/** Changes to an `HttpClient` preset. Its `whenResult` predicates are given the `HttpClientResponse`. */
export interface HttpClientSpec extends HttpSpec<Response> {
  /** Makes each try, as to sign it afresh. It may fail only as `send` does. Default: none. */
  readonly intercept?:
    | (<E, R>(
        request: Request,
        context: InterceptContext<(request: Request) => Effect.Effect<Response, E, R>>
      ) => Effect.Effect<Response, E, R>)
    | undefined
}

type AnyClient = HttpClient.HttpClient.With<unknown, unknown>

type Preset = {
  readonly totalTimeout: number
  readonly timeout: number
  readonly circuitBreaker: true
  readonly bulkhead: {}
}
type Paused<S> = S extends { readonly pauseOn429: true } | { readonly followQuota: true }
  ? { readonly rateLimit: {} }
  : {}
type Effective<S> = Omit<Preset & Paused<S>, keyof S> & S

/** Protects a client. Each client that it is applied to gets state of its own. */
export type ClientTransform<S> = <E, R>(
  client: HttpClient.HttpClient.With<E, R>
) => HttpClient.HttpClient.With<Behind<Effective<S>, E>["error"], R | Behind<S>["services"]>

const adapter: ResponseAdapter<Response> = {
  responseIn: (outcome) => {
    if (HttpClientError.isHttpClientError(outcome))
      return outcome.reason._tag === "StatusCodeError" ? outcome.reason.response : undefined
    return typeof outcome === "object" && outcome !== null && HttpClientResponse.TypeId in outcome
      ? (outcome as Response)
      : undefined
  },
  header: (response, name) => response.headers[name],
  isRedirected: (response, url) =>
    url === undefined || response.url === url.href.replace(/#.*/, "") ? undefined : true,
  // A response has no way to close it, but a reader that is interrupted aborts its request.
  release: (response, env) => spawn(env.context, response.arrayBuffer).interruptUnsafe(),
  body: (response) => {
    const release = Effect.addFinalizer(() => withEnv((env) => adapter.release(response, env)))
    const chunks = Effect.andThen(
      release,
      streamSource(() => Stream.rechunk(response.stream, 1))
    )
    return Effect.map(
      chunks,
      Effect.map((next) => next && { value: next.value[0] })
    )
  }
}

const deadlines = new WeakMap<Response, number>()

/**
 * Makes the response's body fail at `deadline`. The timer runs only while somebody reads. It is changed in place, since
 * an error that holds it must come back as the same object.
 */
const setDeadline = (response: Response, deadline: number): void => {
  const isPrepared = deadlines.has(response)
  deadlines.set(response, deadline)
  if (isPrepared || !Object.isExtensible(response)) return
  const expiry = Effect.withFiber((fiber) =>
    Effect.andThen(
      Effect.sleep(Duration.millis(Math.max(0, deadlines.get(response)! - nowOf(fiber)))),
      Effect.failSync(() => {
        const cause = new Cause.TimeoutError("The total timeout passed while the body was being read")
        return new HttpClientError.HttpClientError({
          reason: new HttpClientError.TransportError({ request: response.request, cause, description: cause.message })
        })
      })
    )
  )
  changeReaders(
    response,
    (reader) => Effect.raceFirst(reader, expiry),
    (stream) => Stream.interruptWhen(stream, expiry)
  )
}

type ReaderChange<T> = (reader: T) => T

const changeReaders = (
  response: Response,
  whole: ReaderChange<Effect.Effect<unknown, unknown>>,
  streamed: ReaderChange<Stream.Stream<unknown, unknown>>
): Response => {
  const before: object = Object.create(Object.getPrototypeOf(response), Object.getOwnPropertyDescriptors(response))
  const change = <T>(name: keyof Response, by: ReaderChange<T>): Response =>
    Object.defineProperty(response, name, { configurable: true, get: () => by(Reflect.get(before, name, response)) })
  for (const name of ["json", "text", "arrayBuffer", "formData", "urlParamsBody"] as const) change(name, whole)
  return change("stream", streamed)
}

const CurrentOptions = Context.Reference<ReadOptions | undefined>("effect-resilience/RequestOptions", {
  defaultValue: () => undefined
})

/**
 * Gives the requests inside an Effect what `init.resilience` gives a `fetch`.
 *
 * @example
 * client.post("/search").pipe(withRequestOptions({ idempotent: true, priority: "low" }))
 */
export const withRequestOptions = (
  options: RequestOptions
): (<A, E, R>(self: Effect.Effect<A, E, R>) => Effect.Effect<A, E, R>) =>
  Effect.provideService(CurrentOptions, requestOptions.read(options, "resilience"))

const changed = (request: Request, { headers, url }: TryChanges): Request =>
  headers.reduce(
    (each, [name, value]) =>
      value === null ? HttpClientRequest.removeHeader(each, name) : HttpClientRequest.setHeader(each, name, value),
    url === undefined ? request : HttpClientRequest.setUrl(request, url)
  )

/** Sends a request once. `FetchHttpClient` would follow a redirect with every header, so its `fetch` is wrapped. */
const sendOnce = (client: AnyClient, request: Request, confined: TryChanges["confined"]): AnyEffect => {
  if (confined.length === 0) return client.postprocess(Effect.succeed(request))
  // Only the request's own Effect runs with the services that the client's layer was given.
  const confine = Effect.withFiber((fiber) => {
    const send = confining(fiber.getRef(FetchHttpClient.Fetch), confined)
    fiber.setContext(Context.add(fiber.context, FetchHttpClient.Fetch, send))
    return Effect.succeed(request)
  })
  return Effect.withFiber((fiber) => {
    const { context } = fiber
    return Effect.onExitPrimitive(client.postprocess(confine), () => (fiber.setContext(context), undefined))
  })
}

/** Runs a streaming call in a fiber of its own, and waits only for its response. */
const untilOpen = (call: (open: Outgoing<Response>["open"]) => AnyEffect): AnyEffect =>
  Effect.withFiber(({ context }) =>
    Effect.callback<unknown, unknown>((resume) => {
      // A read that is interrupted ends the request, as it does without us.
      const stop = Effect.suspend(() => Fiber.interrupt(running))
      const running: AnyFiber = spawn(
        context,
        call(({ cookies, headers, remoteAddress, request, status, url }, body) => {
          const response = HttpClientResponse.fromWeb(request, new Response(body, { status, headers }))
          for (const [name, value] of Object.entries({ cookies, headers, remoteAddress, url }))
            Object.defineProperty(response, name, { value, configurable: true })
          resume(
            Effect.succeed(
              changeReaders(
                response,
                Effect.onInterrupt(() => stop),
                (stream) => stream
              )
            )
          )
        })
      )
      running.addObserver(resume)
      return stop
    })
  )

const isOneShot = ({ body }: HttpClientRequest.HttpClientRequest): boolean =>
  body._tag === "Stream" || (body._tag === "Raw" && !isReplayable(body.body))

const isReplayable = (body: unknown): boolean =>
  typeof body !== "object" ||
  body === null ||
  ArrayBuffer.isView(body) ||
  [ArrayBuffer, Blob, FormData, URLSearchParams].some((type) => body instanceof type)

const make = <S>(spec: unknown, routes: ReadonlyArray<Destination> | undefined): ClientTransform<S> => {
  // Made once now, so that bad options fail where they are written.
  new Exchange(adapter, spec, routes).stack.close()
  return ((client: AnyClient) => {
    const exchange = new Exchange(adapter, spec, routes)
    const send = (original: HttpClientRequest.HttpClientRequest): Effect.Effect<Response, unknown, unknown> => {
      const request = exchange.needsKey(original.method, IDEMPOTENCY_KEY in original.headers)
        ? HttpClientRequest.setHeader(original, IDEMPOTENCY_KEY, `"${uniqueId()}"`)
        : original
      const outgoing = (options: ReadOptions | undefined, open: Outgoing<Response>["open"]): AnyEffect =>
        deliver(exchange, {
          options,
          method: request.method,
          hasIdempotencyKey: Boolean(request.headers[IDEMPOTENCY_KEY]),
          oneShot: isOneShot(request),
          target:
            (routes && pathWithin(routes, request.url)) ?? Option.getOrUndefined(HttpClientRequest.toUrl(request)),
          send: (changes, onAnswer) => {
            const [{ intercept }, own] = [exchange.settings, changed(request, changes)]
            if (intercept === undefined) return sendOnce(client, own, changes.confined)
            const sendOwn = (each: Request): AnyEffect =>
              Effect.tap(sendOnce(client, each, changes.confined), (response) =>
                Effect.sync(() => onAnswer(response as Response))
              )
            return Effect.withFiber((fiber) => {
              const response = intercept(own, interceptContext(sendOwn, new Attempt(fiber)))
              if (Effect.isEffect(response)) return response
              throw invalid("intercept", typeof response, "a function that gives an Effect")
            })
          },
          keep: (response, timeLeft, env) => {
            if (timeLeft < Infinity) setDeadline(response, nowOf(env) + timeLeft)
          },
          open
        })
      return Effect.flatMap(CurrentOptions, (options) =>
        exchange.settings.idleTimeout === undefined
          ? outgoing(options, () => {})
          : untilOpen((open) => outgoing(options, open))
      ) as Effect.Effect<Response, unknown, unknown>
    }
    const made = HttpClient.makeWith(Effect.flatMap(send), client.preprocess)
    return Object.assign(made, { [StacksId]: { stacks: () => [exchange.stack] } })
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
