import { withEnv } from "../../internal/platform/env.ts"
import * as O from "../../internal/options/options.ts"
import { uniqueId } from "../../internal/time/random.ts"
import { slot } from "../../internal/platform/slot.ts"
import { attemptOf } from "../../Resilience/client/attempt.ts"
import { lifecycleOf, promisedControls, runnerFor } from "../../Resilience/client/controls.ts"
import { clientFields, type ClientOptions } from "../../Resilience/client/runner.ts"
import type { SpecClient } from "../../Resilience/client/types.ts"
import { keyedControlsOf } from "../../Resilience/spec/allKeys.ts"
import { deliver } from "./delivery.ts"
import { type Destination, type Endpoint, pathWithin, routesOf } from "./endpoints.ts"
import { Exchange } from "./exchange.ts"
import { parseUrl, prepare } from "./fetchRequest.ts"
import { abortBodyAfter, adapter, withBody } from "./fetchResponse.ts"
import { FetchTries } from "./fetchTries.ts"
import { type HttpSpec, type InterceptContext, type RequestOptions, requestOptions } from "./preset.ts"
import { IDEMPOTENCY_KEY } from "./rules.ts"

export type { Endpoint, InterceptContext, RequestOptions }
export { isTransient, retryAfterOf } from "./sdkErrors.ts"

/** Changes to a `fetch` preset. Its `whenResult` predicates are given the `Response`. */
export interface FetchSpec extends HttpSpec<Response> {
  /** Makes each try, as to sign it afresh. It is given a `Request` of its own, and gives the response. Default: none. */
  readonly intercept?:
    | ((
        request: Request,
        context: InterceptContext<(request: Request) => Promise<Response>>
      ) => Response | PromiseLike<Response>)
    | undefined
}

/** The second argument of `resilientFetch`. */
export interface FetchOptions extends ClientOptions {
  /** The `fetch` to wrap. Default: the global one, as it is when the wrapper is made. */
  readonly fetch?: typeof fetch | undefined
}

/** `RequestInit`, with the options of this one request. */
export interface ResilientInit extends RequestInit {
  /** This request's own options, such as `priority` or `timeout`. Default: none. */
  readonly resilience?: RequestOptions | undefined
}

/** `fetch`, with the controls of a client. The key of each stage is the origin, or the endpoint. With no `key`, a control acts on all. */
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

const make = (spec: unknown, options: unknown, routes: ReadonlyArray<Destination> | undefined): ResilientFetch => {
  const { fetch: custom, ...given } = fetchOptions.read(options ?? {}, "options")
  // Taken now, so that the wrapper itself can be installed as the global fetch.
  const transport = { send: custom ?? globalThis.fetch, isCustom: custom !== undefined }
  const exchange = new Exchange(adapter, spec, routes)
  const { stack } = exchange
  const runner = runnerFor([stack], given)

  const wrapper = async (first: RequestInfo | URL, own?: RequestInit): Promise<Response> => {
    const prepared = prepare(first, own)
    const { init, method, signal, url } = prepared
    const options = prepared.options === undefined ? undefined : requestOptions.read(prepared.options, "resilience")
    // A framework's own fetch may understand a relative URL.
    const target =
      (routes && pathWithin(routes, url)) ??
      (custom !== undefined && /^\/(?![/\\])/.test(url) ? undefined : parseUrl(url))
    if (exchange.needsKey(method, init.headers.has(IDEMPOTENCY_KEY)))
      init.headers.set(IDEMPOTENCY_KEY, `"${uniqueId()}"`)
    const hasIdempotencyKey = Boolean(init.headers.get(IDEMPOTENCY_KEY))
    const tries = new FetchTries(prepared, transport, exchange.settings.intercept)
    if (prepared.carrier !== undefined) {
      const isRepeated = exchange.mayRepeat({ hasIdempotencyKey, method, oneShot: false }, options)
      await tries.readBody(prepared.carrier, { isRepeated, isRouted: typeof target === "string" })
    }
    let giveEarly: ((response: Response | Promise<Response>) => void) | undefined
    const answer = deliver(exchange, {
      open: (response, body) => {
        giveEarly?.(withBody(response, body))
        // The call must not keep the response alive, or one that is dropped would never be let go.
        giveEarly = undefined
      },
      options,
      method,
      hasIdempotencyKey,
      oneShot: tries.oneShot,
      target,
      send: (changes, onAnswer) => attemptOf((context) => tries.send(changes, context, onAnswer)),
      keep: (response, timeLeft) => {
        if (!response.body) return
        requests.set(response.body, [first, own, signal])
        if (timeLeft < Infinity) abortBodyAfter(response, timeLeft, stack.name)
      }
    })
    try {
      if (exchange.settings.idleTimeout === undefined) return (await runner.run(answer, signal)) as Response
      return await new Promise((resolve) => {
        giveEarly = resolve
        const running = runner.run(answer, signal) as Promise<Response>
        const ended = (): void => giveEarly?.(running)
        running.then(ended, ended)
      })
    } finally {
      tries.close()
    }
  }

  return Object.assign(
    wrapper,
    promisedControls(stack, runner, keyedControlsOf(stack)),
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
