/** Compiled, never run: see types.test.ts. */
import { type Cause, Data, Effect, Layer, Predicate, Schedule } from "effect"
import type { HttpClient, HttpClientError } from "effect/http"
import type { Redis } from "effect/persistence"
import express from "express"
import { Cluster, Redis as IORedis } from "ioredis"
import { createClient, createCluster } from "redis"
import * as openTelemetry from "@opentelemetry/api"
import { resilientFetch } from "../../src/Http/client/fetch.ts"
import { resilientClient } from "../../src/Http/effect.ts"
import { limitMiddleware } from "../../src/Http/server/index.ts"
import {
  Backoff,
  type Bulkhead,
  type BulkheadFullError,
  BulkheadLayer,
  type CircuitBreaker,
  CircuitBreakerLayer,
  type CircuitOpenError,
  expBackoff,
  type LockError,
  type Policies,
  PoliciesLayer,
  type RateLimiter,
  RateLimiterLayer,
  type RateLimitError,
  Resilience,
  type RetryErrorOf,
  Spec,
  type Store,
  type StoreError,
  When
} from "../../src/index.ts"
import { RedisStoreLayer } from "../../src/Store/Redis/index.ts"

type Same<A, B> = 0 extends 1 & A ? false : [A] extends [B] ? ([B] extends [A] ? true : false) : false
type Parts<T> = T extends Effect.Effect<infer A, infer E, infer R> ? [A, E, R] : never
type IsEffect<T, A, E, R> = [Same<Parts<T>[0], A>, Same<Parts<T>[1], E>, Same<Parts<T>[2], R>] extends [
  true,
  true,
  true
]
  ? true
  : false
declare const effect: <A, E = never, R = never>() => <T>(
  actual: T & NoInfer<IsEffect<T, A, E, R> extends true ? unknown : { got: Parts<T> }>
) => void
declare const exactly: <Expected>() => <T>(
  actual: T & NoInfer<Same<T, Expected> extends true ? unknown : { got: T }>
) => void

class NotFound extends Data.TaggedError("NotFound") {}
class Down extends Data.TaggedError("Down")<{ status: number }> {}
type User = { id: number }
type Failure = NotFound | Down
declare const call: Effect.Effect<User, Failure>

// The checks themselves can fail.
// @ts-expect-error
effect<User, NotFound>()(call)
// @ts-expect-error
exactly<string>()(1)

// Each combinator adds only its own error and service.
effect<User, Failure>()(Effect.retry(call, expBackoff))
effect<User, Failure>()(call.pipe(Resilience.retry()))
effect<User, Failure | Cause.TimeoutError>()(call.pipe(Resilience.timeout("2s")))
effect<User, Failure | CircuitOpenError, CircuitBreaker>()(call.pipe(Resilience.circuitBreaker({ name: "users" })))
effect<User, Failure | BulkheadFullError, Bulkhead>()(Resilience.bulkhead(call))
effect<User, Failure | RateLimitError, RateLimiter>()(
  call.pipe(Resilience.rateLimit({ cost: 2, onStoreError: "allow" }))
)
effect<User, Failure | RateLimitError | StoreError, RateLimiter>()(
  call.pipe(Resilience.rateLimit({ onStoreError: "fail" }))
)
effect<User, RetryErrorOf<Failure>>()(call.pipe(Resilience.retry({ collectErrors: true })))
effect<User, Failure>()(call.pipe(Resilience.chaos({ latency: "1s" })))
effect<User, Failure | RangeError>()(call.pipe(Resilience.chaos({ error: () => new RangeError("x") })))
effect<User, Failure | Cause.TimeoutError>()(
  call.pipe(Resilience.waitFor({ until: (user) => user.id > 0, timeout: "1s" }))
)

// Predicates take their types from the pipe, and broad ones lose nothing.
effect<User, Failure>()(
  call.pipe(Resilience.retry({ when: (error) => error._tag === "Down", whenResult: (user) => user.id < 0 }))
)
effect<User, Failure>()(
  call.pipe(
    Resilience.retry({ when: Predicate.or(When.tag("Down"), When.instanceOf(TypeError)), backoff: Schedule.spaced(5) })
  )
)
effect<User, Failure>()(
  call.pipe(
    Resilience.retry({ backoff: Backoff.fromFunction((n, error) => (error._tag === "Down" ? error.status : n)) })
  )
)
effect<User, Failure>()(call.pipe(Resilience.hedge({ delay: "p95", whenResult: (user) => user.id < 0 })))
// @ts-expect-error: NotFound has no status
call.pipe(Resilience.retry({ when: (error) => error.status === 503 }))
// @ts-expect-error: the predicate does not understand NotFound
call.pipe(Resilience.retry({ when: (error: Down) => error.status === 503 }))

// Handled errors leave the type.
effect<User | null>()(call.pipe(Resilience.fallback(() => null)))
effect<User | string>()(call.pipe(Resilience.fallback((error) => String(error._tag))))
effect<User | number>()(Resilience.fallback(call, Math.random()))
effect<User | boolean, RangeError>()(call.pipe(Resilience.fallback(null! as Effect.Effect<boolean, RangeError>)))
effect<User | null, Down>()(call.pipe(Resilience.fallback(null, { when: When.tag("NotFound") })))
effect<User | number, NotFound>()(
  call.pipe(Resilience.fallback((error) => error.status, { when: When.instanceOf(Down) }))
)
effect<User | number, NotFound>()(call.pipe(Resilience.fallback((error) => error.status, { when: When.tag("Down") })))
effect<User | null, Down>()(call.pipe(Resilience.fallback(() => null, { when: (error) => error._tag === "NotFound" })))
effect<User | null, Failure>()(call.pipe(Resilience.fallback(() => null, { when: (error) => error.message === "" })))
effect<User | null>()(call.pipe(Resilience.fallback(() => null, { whenResult: (user) => user.id < 0 })))
effect<User | null, Down>()(Resilience.fallback(call, () => null, { when: When.tag("NotFound") }))

// A missing layer, or an error left unhandled, does not compile.
const guarded = call.pipe(Resilience.circuitBreaker())
// @ts-expect-error
void Effect.runPromise(guarded)
void Effect.runPromise(Effect.provide(guarded, CircuitBreakerLayer()))
// @ts-expect-error
export const unhandled: Effect.Effect<User, Failure, CircuitBreaker> = guarded
// @ts-expect-error
Resilience.toPromise(Resilience.bulkhead())
// @ts-expect-error
Resilience.toPromise(Resilience.bulkhead(), { layer: CircuitBreakerLayer() })
Resilience.toPromise(Resilience.bulkhead(), { layer: BulkheadLayer({ concurrency: 1 }) })

// Pipelines stay generic, with the user's own policies too.
const logged = <A, E, R>(self: Effect.Effect<A, E, R>) => Effect.tapError(self, Effect.logError)
const careful = Resilience.pipeline(
  Resilience.timeout("1s"),
  logged,
  Resilience.retry({ retries: 2 }),
  Resilience.circuitBreaker()
)
effect<User, Failure | Cause.TimeoutError | CircuitOpenError, CircuitBreaker>()(careful(call))
effect<void, Cause.TimeoutError | CircuitOpenError, CircuitBreaker>()(Effect.void.pipe(careful))
effect<User | null, never, CircuitBreaker>()(
  call.pipe(
    Resilience.pipeline(
      careful,
      Resilience.noop,
      Resilience.fallback(() => null)
    )
  )
)
effect<User, Failure | LockError | Cause.TimeoutError>()(
  Resilience.pipeline(Resilience.standard({ lock: true }), Resilience.timeout(5))(call)
)

// A standard policy's type follows its spec.
effect<User, Failure>()(Resilience.standard({ retry: true, timeout: false })(call))
effect<User, Failure | Cause.TimeoutError | CircuitOpenError>()(
  call.pipe(Resilience.standard({ timeout: "1s", circuitBreaker: { when: (error: Down) => error.status > 499 } }))
)
effect<User | null>()(Resilience.standard({ timeout: "1s", fallback: () => null })(call))
effect<User | 0, Down>()(Resilience.standard({ fallback: { with: 0, when: When.tag("NotFound") } })(call))
effect<User, Failure | RateLimitError | StoreError, Store>()(
  Resilience.standard({ rateLimit: { limit: 1, per: 1, shared: true, onStoreError: "fail" } })(call)
)
effect<User, Failure>()(Resilience.standard({ retry: { when: (error) => error instanceof Down } })(call))
exactly<Policies>()(null! as Effect.Services<ReturnType<typeof named>>)
const named = () => Resilience.policy(call, "users")
effect<User>()(Effect.orDie(Effect.provide(named(), null! as Layer.Layer<Policies>)))
// @ts-expect-error
Resilience.standard({ retry: true, timeuot: "1s" })
// @ts-expect-error
Resilience.standard({ retry: { retries: 1, retrys: 1 } })
// @ts-expect-error
CircuitBreakerLayer({ probes: 1, openfor: "1s" })

// Shared policies need the store.
exactly<Layer.Layer<RateLimiter>>()(RateLimiterLayer({ limit: 1, per: "1s", overrides: { a: { limit: 2 } } }))
exactly<Layer.Layer<RateLimiter, never, Store>>()(RateLimiterLayer({ limit: 1, per: "1s", shared: true }))
exactly<Layer.Layer<CircuitBreaker, never, Store>>()(CircuitBreakerLayer({ overrides: { a: {}, b: { shared: true } } }))
exactly<Layer.Layer<Store, never, Redis.Redis>>()(RedisStoreLayer())
for (const client of [createClient(), createCluster({ rootNodes: [] }), new IORedis(), new Cluster([])])
  exactly<Layer.Layer<Store>>()(RedisStoreLayer({ client }))

exactly<Layer.Layer<Policies>>()(PoliciesLayer({ defaults: { retry: true }, policies: { a: {} } }))
exactly<Layer.Layer<Policies, never, Store>>()(PoliciesLayer({ policies: { a: {}, b: { lock: { shared: true } } } }))

// The Promise client.
const users = Resilience.toPromise(
  { timeout: "2s", circuitBreaker: true, bulkhead: { concurrency: 2 } },
  { telemetry: { traces: { openTelemetry } } }
)
exactly<Promise<number>>()(users.execute(async ({ attempt }) => attempt))
exactly<Promise<number | null>>()(Resilience.toPromise({ fallback: async () => null }).execute(() => Math.random()))
exactly<Promise<number | null>>()(Resilience.toPromise(Resilience.fallback(() => null)).execute(() => Math.random()))
exactly<Promise<number>>()(
  Resilience.toPromise(Resilience.pipeline(Resilience.timeout(1), Resilience.retry())).execute(() => Math.random())
)
exactly<Promise<number>>()(Resilience.toPromise(Spec.decode({})).execute(() => Math.random()))
exactly<(id: number) => Promise<string>>()(
  users.wrap(
    async (id: number) => String(id),
    (id) => ({ key: id.toFixed() })
  )
)
exactly<Promise<[number, string]>>()(users.all([() => Math.random(), async () => String(1)]))
exactly<Promise<Array<PromiseSettledResult<string>>>>()(users.map([1], (n) => n.toFixed(), { settle: true }))
exactly<Promise<() => Promise<void>>>()(users.bulkhead.acquire())
void users.circuitBreaker.state().then((state) => state._tag === "Open" && state.retryAfterMs)
void Resilience.toPromise(Resilience.standard({ lock: true })).lock.state()
void Resilience.toPromise(Spec.decode({})).rateLimiter.reset()
users.wrapCallback((n: number, done: (error: Error | null, text: string) => void) => done(null, n.toFixed()))(
  1,
  (_, text) => text.length
)
// @ts-expect-error: the spec has no rate limit
void users.rateLimiter.state()
// @ts-expect-error
Resilience.toPromise({ retry: true, timeuot: "1s" })

export class Api {
  @users.decorate((id: number) => ({ key: String(id) }))
  async get(id: number): Promise<User> {
    return { id }
  }

  @users.decorate()
  static async find(name: string, limit: number): Promise<string> {
    return name.slice(limit)
  }
}

// HTTP.
export const dropIn: typeof fetch = resilientFetch({ retry: { whenResult: (response) => response.status === 409 } })
declare const http: HttpClient.HttpClient
exactly<HttpClientError.HttpClientError | Cause.TimeoutError | CircuitOpenError | BulkheadFullError>()(
  null! as Effect.Error<ReturnType<typeof whole.get>>
)
const whole = http.pipe(resilientClient())
exactly<HttpClientError.HttpClientError | Cause.TimeoutError>()(null! as Effect.Error<ReturnType<typeof lean.get>>)
const lean = http.pipe(resilientClient({ circuitBreaker: false, bulkhead: false }))
express().use(
  limitMiddleware({ rateLimit: { limit: 1, per: "1s" }, key: (request: express.Request) => request.get("x-api-key") })
)
express().use(limitMiddleware({ bulkhead: { concurrency: 1 } }))

// A policy goes into Effect.fn whatever the function's arguments, and a direct call still has its options checked.
const timedPolicy = Resilience.standard({ timeout: "1s" })
const findUser = Effect.fn("findUser")((_id: string, _verbose: boolean) => call, timedPolicy)
effect<User, Failure | Cause.TimeoutError>()(findUser("7", true))
effect<User, Failure | Cause.TimeoutError>()(timedPolicy<User, Failure, never>(call, { key: "k" }))
// @ts-expect-error
timedPolicy(call, { kye: "k" })
