import { withEnv } from "../../internal/platform/env.ts"
import * as O from "../../internal/options/options.ts"
import { uniqueId } from "../../internal/time/random.ts"
import { slot } from "../../internal/platform/slot.ts"
import { type AttemptContext, attemptOf } from "../../Resilience/client/attempt.ts"
import { lifecycleOf, promisedControls, runnerFor } from "../../Resilience/client/controls.ts"
import { clientFields, type ClientOptions } from "../../Resilience/client/runner.ts"
import type { SpecClient } from "../../Resilience/client/types.ts"
import { type Endpoint, type EndpointTry, type HeaderChanges, pathWithin, type Route, routesOf } from "./endpoints.ts"
import { Exchange } from "./exchange.ts"
import { isRequest, parseUrl, prepare, redirected } from "./fetchRequest.ts"
import { abortBodyAfter, adapter, noteTry, withBody } from "./fetchResponse.ts"
import { type HttpSpec, type RequestOptions, requestOptions } from "./preset.ts"
import { IDEMPOTENCY_KEY } from "./rules.ts"

export type { Endpoint, RequestOptions }

/** Changes to a `fetch` preset. Its `whenResult` predicates are given the `Response`. */
export type FetchSpec = HttpSpec<Response>

/** The second argument of `resilientFetch`. */
export interface FetchOptions extends ClientOptions {
  /** The `fetch` to wrap. Default: the global one, as it is when the wrapper is made. */
  readonly fetch?: typeof fetch | undefined
}

/** `RequestInit`, with the options of this one request. */
export interface ResilientInit extends RequestInit {
  readonly resilience?: RequestOptions | undefined
}

/** `fetch`, with the controls of a client. The key of each stage is the origin, or the endpoint. */
export type ResilientFetch = ((input: RequestInfo | URL, init?: ResilientInit) => Promise<Response>) &
  typeof fetch &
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

const fetchOptions = O.struct({ ...clientFields, fetch: O.callback<typeof fetch>() })

/** Keeps each Request alive as long as its response's body: once it is collected, its signal no longer aborts. */
const requests = /* @__PURE__ */ slot<object, unknown>()

const changed = (headers: Headers, changes: HeaderChanges): Headers => {
  const copy = new Headers(headers)
  for (const [name, value] of changes) {
    if (value === null) copy.delete(name)
    else copy.set(name, value)
  }
  return copy
}

const make = (spec: unknown, options: unknown, routes: ReadonlyArray<Route> | undefined): ResilientFetch => {
  const { fetch: custom, ...given } = fetchOptions.read(options ?? {}, "options")
  // Taken now, so that the wrapper itself can be installed as the global fetch.
  const send = custom ?? globalThis.fetch
  const exchange = new Exchange(adapter, spec, routes)
  const { stack } = exchange
  const runner = runnerFor([stack], given)

  const wrapper = async (first: RequestInfo | URL, own?: RequestInit): Promise<Response> => {
    const { init, input, method, oneShot, options: chosen, reading, signal, url } = prepare(first, own)
    if (reading !== undefined) await reading
    // A framework's own fetch may understand a relative URL.
    const target =
      (routes && pathWithin(routes, url)) ??
      (custom !== undefined && /^\/(?![/\\])/.test(url) ? undefined : parseUrl(url))
    if (exchange.needsKey(method, init.headers.has(IDEMPOTENCY_KEY)))
      init.headers.set(IDEMPOTENCY_KEY, `"${uniqueId()}"`)

    const attempt = async (endpoint: EndpointTry | undefined, context: AttemptContext): Promise<Response> => {
      const each = {
        ...init,
        signal: context.signal,
        ...(endpoint && { headers: changed(init.headers, endpoint.headers) })
      }
      try {
        const response = await (endpoint === undefined
          ? send(input, each)
          : send(endpoint.url, isRequest(input) ? redirected(input, each) : each))
        noteTry(response, context)
        return response
      } catch (error) {
        noteTry(error, context)
        throw error
      }
    }
    let giveEarly: ((response: Response | Promise<Response>) => void) | undefined
    const answer = exchange.send({
      open: (response, body) => {
        giveEarly?.(withBody(response, body))
        // The call must not keep the response alive, or one that is dropped would never be let go.
        giveEarly = undefined
      },
      options: chosen === undefined ? undefined : requestOptions.read(chosen, "resilience"),
      method,
      hasIdempotencyKey: Boolean(init.headers.get(IDEMPOTENCY_KEY)),
      oneShot,
      target,
      send: (endpoint) => attemptOf((context) => attempt(endpoint, context)),
      keep: (response, timeLeft) => {
        if (!response.body) return
        requests.set(response.body, [first, own, signal])
        if (timeLeft < Infinity) abortBodyAfter(response, timeLeft, stack.name)
      }
    })
    if (exchange.settings.idleTimeout === undefined) return (await runner.run(answer, signal)) as Response
    return new Promise((resolve) => {
      giveEarly = resolve
      const running = runner.run(answer, signal) as Promise<Response>
      const ended = (): void => giveEarly?.(running)
      running.then(ended, ended)
    })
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
