import * as Cause from "effect/Cause"
import { withEnv } from "../../internal/env.ts"
import * as O from "../../internal/options.ts"
import { uniqueId } from "../../internal/random.ts"
import { unrefTimeout } from "../../internal/unref.ts"
import { attemptOf } from "../../Resilience/client/attempt.ts"
import { lifecycleOf, promisedControls, runnerFor } from "../../Resilience/client/controls.ts"
import { clientFields, type ClientOptions } from "../../Resilience/client/runner.ts"
import type { SpecClient } from "../../Resilience/client/types.ts"
import { type Endpoint, pathWithin, type Route, routesOf } from "./endpoints.ts"
import { Exchange, type ResponseAdapter } from "./exchange.ts"
import { isRequest, parseUrl, prepare, redirected } from "./fetchRequest.ts"
import type { HttpSpec } from "./preset.ts"
import { IDEMPOTENCY_KEY } from "./rules.ts"

export type { Endpoint }

/** Changes to a `fetch` preset. Its `whenResult` predicates are given the `Response`. */
export type FetchSpec = HttpSpec<Response>

/** The second argument of `resilientFetch`. */
export interface FetchOptions extends ClientOptions {
  /** The `fetch` to wrap. Default: the global one, as it is when the wrapper is made. */
  readonly fetch?: typeof fetch | undefined
}

/** `fetch`, with the controls of a client. The key of each stage is the origin, or the endpoint. */
export type ResilientFetch = typeof fetch &
  Pick<
    SpecClient,
    | "circuitBreaker"
    | "bulkhead"
    | "rateLimiter"
    | "throttle"
    | "describe"
    | "health"
    | "onEvent"
    | "dispose"
    | typeof Symbol.asyncDispose
  > & {
    /** Replaces the changes to the preset, and keeps all state. */
    readonly reconfigure: (spec: FetchSpec) => Promise<void>
  }

const adapter: ResponseAdapter<Response> = {
  responseIn: (outcome) =>
    typeof (outcome as Response | undefined)?.headers?.get === "function" && !(outcome instanceof Error)
      ? (outcome as Response)
      : undefined,
  header: (response, name) => response.headers.get(name) ?? undefined,
  release: (response) => void (async () => response.body?.cancel())().catch(() => {})
}

const fetchOptions = O.struct({ ...clientFields, fetch: O.callback<typeof fetch>() })

/** Keeps each Request alive as long as its response's body: once it is collected, its signal no longer aborts. */
const requests = new WeakMap<object, unknown>()

/** Nothing tells us when a body has been read, so the timer runs its course, without keeping the process alive. */
const abortAfter = (body: AbortController, millis: number, name: string): void =>
  void unrefTimeout(
    () => body.abort(new Cause.TimeoutError(`Policy "${name}" timed out while the body was being read`)),
    millis
  )

const make = (spec: unknown, options: unknown, routes: ReadonlyArray<Route> | undefined): ResilientFetch => {
  const { fetch: custom, ...given } = fetchOptions.read(options ?? {}, "options")
  // Taken now, so that the wrapper itself can be installed as the global fetch.
  const send = custom ?? globalThis.fetch
  const exchange = new Exchange(adapter, spec, routes)
  const { stack } = exchange
  const runner = runnerFor([stack], given)

  const wrapper = async (input: RequestInfo | URL, own?: RequestInit): Promise<Response> => {
    const signal = (own?.signal === undefined && isRequest(input) ? input.signal : own?.signal) ?? undefined
    signal?.throwIfAborted()
    const { init, method, oneShot, url } = await prepare(input, own)
    // A framework's own fetch may understand a relative URL.
    const target =
      (routes && pathWithin(routes, url)) ??
      (custom !== undefined && /^\/(?![/\\])/.test(url) ? undefined : parseUrl(url))
    if (exchange.needsKey(method, init.headers.has(IDEMPOTENCY_KEY)))
      init.headers.set(IDEMPOTENCY_KEY, `"${uniqueId()}"`)

    const body = new AbortController()
    const attempt = (endpoint: string | undefined, cut: AbortSignal): Promise<Response> => {
      const each = {
        ...init,
        signal: AbortSignal.any(signal === undefined ? [cut, body.signal] : [cut, body.signal, signal])
      }
      return endpoint === undefined
        ? send(input, each)
        : send(endpoint, isRequest(input) ? redirected(input, each) : each)
    }
    const { result, timeLeft } = await runner.run(
      exchange.send({
        method,
        hasIdempotencyKey: Boolean(init.headers.get(IDEMPOTENCY_KEY)),
        oneShot,
        target,
        send: (endpoint) => attemptOf((context) => attempt(endpoint, context.signal))
      }),
      signal
    )
    const stream = adapter.responseIn(result)?.body
    if (stream) requests.set(stream, [input, signal])
    if (stream && timeLeft < Infinity) abortAfter(body, timeLeft, stack.name)
    return result as Response
  }

  return Object.assign(
    wrapper,
    promisedControls(stack, runner),
    lifecycleOf(runner, () => [stack]),
    {
      reconfigure: (next: unknown) => runner.run(withEnv((env) => exchange.reconfigure(next, env)))
    }
  ) as ResilientFetch
}

/**
 * A `fetch` with timeouts, retries of what is safe to repeat, and a breaker and a bulkhead for each origin.
 *
 * @example
 * const fetch = resilientFetch({ timeout: "5s", retry: { retries: 2 } })
 */
export const resilientFetch = (spec?: FetchSpec, options?: FetchOptions): ResilientFetch =>
  make(spec, options, undefined)

/**
 * A `fetch` that hedges across endpoints, with a breaker for each. It takes a path, or a URL under any of the endpoints.
 *
 * @example
 * const response = await hedgedFetch(["https://eu.example.com", "https://us.example.com"])("/users/7")
 */
export const hedgedFetch = (
  endpoints: ReadonlyArray<Endpoint>,
  spec?: FetchSpec,
  options?: FetchOptions
): ResilientFetch => make(spec, options, routesOf(endpoints))
