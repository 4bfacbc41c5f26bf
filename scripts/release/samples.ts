/** Uses of a build's API that show what exists only once something is called. */
import { Effect, Stream } from "effect"
import type * as Root from "effect-resilience"
import type * as Fetch from "effect-resilience/fetch"
import type * as Http from "effect-resilience/http"
import type * as Redis from "effect-resilience/redis"
import type * as Server from "effect-resilience/server"
import type * as Sql from "effect-resilience/sql"
import type * as Testing from "effect-resilience/testing"

export type Api = typeof Root & typeof Fetch & typeof Http & typeof Redis & typeof Server & typeof Sql & typeof Testing

const rateLimit = { limit: 1, per: "1s" }
const bulkhead = { concurrency: 1 }
const cache = { ttl: "1s" }
const stateful = { rateLimit, bulkhead, cache, circuitBreaker: true, throttle: true, lock: true } as const
const config = { policies: { a: stateful } }
const url = "http://127.0.0.1"
const respond = (): Response => new Response()

/** Things with methods. Each may be an Effect that gives one. */
export const objectsOf = (api: Api): Record<string, () => unknown> => ({
  Chaos: () => api.Chaos,
  "toPromise(spec)": () => api.Resilience.toPromise(stateful),
  "toPromise(policy)": () => api.Resilience.toPromise(api.Resilience.noop),
  "standard()": () => api.Resilience.standard(stateful),
  "namedClients()": () => api.Resilience.namedClients(config),
  "namedClients().get()": () => api.Resilience.namedClients(config).get("a"),
  "resilientFetch()": () => api.resilientFetch(),
  "hedgedFetch()": () => api.hedgedFetch([url, url]),
  "limitHandler()": () => api.limitHandler(respond, { rateLimit, bulkhead, key: () => "a" }),
  "limitMiddleware()": () => api.limitMiddleware({ rateLimit, bulkhead }),
  "Bulkhead.make()": () => api.Bulkhead.make(bulkhead),
  "Cache.make()": () => api.Cache.make(cache),
  "CircuitBreaker.make()": () => api.CircuitBreaker.make(),
  "Lock.make()": () => api.Lock.make(),
  "Policies.make()": () => api.Policies.make(config),
  "RateLimiter.make()": () => api.RateLimiter.make(rateLimit),
  "SingleFlight.make()": () => api.SingleFlight.make(),
  "Throttle.make()": () => api.Throttle.make(),
  MemoryStoreLayer: () => Effect.provide(api.Store, api.MemoryStoreLayer)
})

type Reader = (options: never) => unknown

const each = <Name extends string>(prefix: string, owner: Record<Name, Reader>, ...names: Array<Name>) =>
  Object.fromEntries(names.map((name) => [`${prefix}${name}`, (options: never) => owner[name](options)]))

/** Places that take options. Each may refuse them at once, or in the promise or Effect that it gives. */
export const readersOf = (api: Api): Record<string, Reader> => {
  const { Backoff, Resilience } = api
  const client = () => Resilience.toPromise(stateful)
  return {
    ...each("", api, "BulkheadLayer", "CacheLayer", "CircuitBreakerLayer", "LockLayer", "RateLimiterLayer"),
    ...each("", api, "ThrottleLayer", "PoliciesLayer", "TelemetryLayer", "RedisStoreLayer", "simulate"),
    ...each("", api, "resilientFetch", "resilientClient", "limitMiddleware", "limitRequests"),
    ...each("Backoff.", Backoff, "constant", "exponential", "fibonacci", "immediate", "linear"),
    ...each("Resilience.", Resilience, "bulkhead", "cache", "chaos", "circuitBreaker", "hedge", "lock", "makeBudget"),
    ...each("Resilience.", Resilience, "rateLimit", "retry", "singleFlight", "throttle", "waitFor"),
    ...each("Resilience.", Resilience, "standard", "toPromise", "namedClients"),
    "Backoff.fromFunction": (options) => Backoff.fromFunction(() => 0, options),
    "Backoff.respectRetryAfter": (options) => Backoff.respectRetryAfter(Backoff.immediate(), options),
    "Resilience.timeout": (options: object) => Resilience.timeout({ duration: 1, ...options }),
    "Resilience.fallback": (options) => Resilience.fallback(() => 0, options),
    "Resilience.policy": (options) => Resilience.policy("a", options),
    "Resilience.toPromise, second argument": (options) => Resilience.toPromise({}, options),
    "resilientFetch, second argument": (options) => api.resilientFetch({}, options),
    "hedgedFetch, endpoint": (options) => api.hedgedFetch([options]),
    limitHandler: (options) => api.limitHandler(respond, options),
    "standard policy": (options) => Resilience.standard({})(Effect.void, options),
    "client.execute": (options) => client().execute(() => 0, options),
    "client.map": (options) => client().map([], () => 0, options),
    "client.waitFor": (options) => client().waitFor(() => true, options),
    "client.bulkhead.acquire": (options) => client().bulkhead.acquire(options),
    "client.circuitBreaker.open": (options) => client().circuitBreaker.open(options),
    "client.rateLimiter.check": (options) => client().rateLimiter.check(options),
    // The first release has none of these.
    ...("SqlStoreLayer" in api && {
      ...each("", api, "SqlStoreLayer", "sqlSchema", "withRequestOptions"),
      "Resilience.stream": (options) => Stream.runDrain(Resilience.stream(Stream.empty, Resilience.noop, options)),
      "client.stream": (options) =>
        client()
          .stream(async function* () {}, options)
          .next()
    })
  }
}
