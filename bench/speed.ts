/** The cost of a call beside other libraries. */
import * as cockatiel from "cockatiel"
import { Effect, Layer, Schedule, Scope } from "effect"
import { CircuitBreaker as EffectBreaker, RateLimiter as EffectLimiter } from "effect/persistence"
import { BulkheadLayer, CircuitBreakerLayer, RateLimiterLayer, Resilience, TelemetryLayer } from "effect-resilience"
import Opossum from "opossum"
import { RateLimiterMemory } from "rate-limiter-flexible"
import { atOnce, type Case, compare, type Comparison, executing, promises, work } from "./rounds.ts"
import type { Row } from "./table.ts"

const call = Effect.promise(() => work())

const rejections =
  (once: () => Promise<unknown>): Case =>
  async (count) => {
    for (let i = 0; i < count; i++) {
      try {
        await once()
      } catch {
        continue
      }
      throw new Error("The circuit should be open")
    }
  }

const scope = Scope.makeUnsafe()

const effects = async <R>(
  effect: Effect.Effect<unknown, unknown, R>,
  layer: Layer.Layer<R> = Layer.empty as Layer.Layer<R>
): Promise<Case> => {
  const run = Effect.runPromiseWith(await Effect.runPromise(Layer.buildWithScope(layer, scope)))
  return (count) => {
    let left = count
    return run(Effect.whileLoop({ while: () => left-- > 0, body: () => effect, step: () => {} }))
  }
}

const { bulkhead, circuitBreaker, ConsecutiveBreaker, handleAll, retry, timeout, TimeoutStrategy, wrap } = cockatiel
const theirBreaker = (): cockatiel.CircuitBreakerPolicy =>
  circuitBreaker(handleAll, { halfOpenAfter: 3_600_000, breaker: new ConsecutiveBreaker(5) })
const theirTimeout = (abortOnReturn = true): cockatiel.TimeoutPolicy =>
  timeout(10_000, { strategy: TimeoutStrategy.Aggressive, abortOnReturn })
const theirStack = (abortOnReturn: boolean): cockatiel.IPolicy =>
  wrap(retry(handleAll, { maxAttempts: 3 }), theirBreaker(), bulkhead(100), theirTimeout(abortOnReturn))

const breaker = { consecutiveFailures: 5, openFor: "1h" }
const bucket = { limit: 1e12, per: "1s" }
const stack = { retry: { retries: 3 }, circuitBreaker: breaker, bulkhead: { concurrency: 100 }, timeout: "10s" }
const stackLayer = Layer.mergeAll(CircuitBreakerLayer(breaker), BulkheadLayer({ concurrency: 100 }))
const piped = (): Effect.Effect<unknown, unknown, Layer.Success<typeof stackLayer>> =>
  call.pipe(
    Resilience.timeout("10s"),
    Resilience.bulkhead(),
    Resilience.circuitBreaker(),
    Resilience.retry({ retries: 3 })
  )

const [ourOpen, theirOpen] = [Resilience.toPromise({ circuitBreaker: breaker }), theirBreaker()]
await ourOpen.circuitBreaker.open()
for (let failure = 0; failure < 5; failure++)
  await theirOpen.execute(() => Promise.reject(new Error("down"))).catch(() => {})

const opossum = new Opossum(work, { timeout: false })
const flexible = new RateLimiterMemory({ points: 1e12, duration: 60 })
const ownBreaker = await Effect.runPromise(
  EffectBreaker.make({ tripPolicy: EffectBreaker.consecutive(5), openDuration: "1 hour" }).pipe(
    Effect.provideContext(await Effect.runPromise(Layer.buildWithScope(EffectBreaker.layerStoreMemory(), scope))),
    Scope.provide(scope)
  )
)
const ownLimiter = await Effect.runPromise(
  Effect.provideContext(
    EffectLimiter.make,
    await Effect.runPromise(Layer.buildWithScope(EffectLimiter.layerStoreMemory, scope))
  )
)

const cases = {
  stack: await effects(piped(), stackLayer),
  stackRebuilt: await effects(Effect.suspend(piped), stackLayer),
  standard: await effects(Resilience.standard(stack)(call)),
  stackMetrics: await effects(piped(), Layer.merge(stackLayer, TelemetryLayer({ metrics: true }))),
  client: executing(Resilience.toPromise(stack)),
  client64: atOnce(64, executing(Resilience.toPromise(stack))),
  stack64: atOnce(64, await effects(piped(), stackLayer)),
  cockatiel64: atOnce(64, executing(theirStack(false))),
  clientSignal: promises(
    (
      (client) => () =>
        client.execute(({ signal }) => signal && work())
    )(Resilience.toPromise(stack))
  ),
  clientMetrics: executing(Resilience.toPromise(stack, { telemetry: { metrics: true } })),
  cockatiel: executing(theirStack(true)),
  cockatielNoAbort: executing(theirStack(false)),
  breaker: await effects(Resilience.circuitBreaker(call), CircuitBreakerLayer(breaker)),
  effectBreaker: await effects(ownBreaker.execute(call, { key: "key" })),
  bucket: await effects(Resilience.rateLimit(call), RateLimiterLayer(bucket)),
  effectBucket: await effects(
    Effect.andThen(
      Effect.suspend(() => ownLimiter.consume({ algorithm: "token-bucket", key: "key", limit: 1e12, window: 1000 })),
      call
    )
  ),
  retry: await effects(Resilience.retry(call, { retries: 3 })),
  effectRetry: await effects(Effect.retry(call, { times: 3, schedule: Schedule.exponential(100) })),
  timeout: await effects(Resilience.timeout(call, "10s")),
  effectTimeout: await effects(Effect.timeout(call, 10_000)),
  open: rejections(() => ourOpen.execute(work)),
  cockatielOpen: rejections(() => theirOpen.execute(work)),
  clientBreaker: executing(Resilience.toPromise({ circuitBreaker: breaker })),
  cockatielBreaker: executing(theirBreaker()),
  opossum: promises(() => opossum.fire()),
  clientRetry: executing(Resilience.toPromise({ retry: true })),
  cockatielRetry: executing(retry(handleAll, { maxAttempts: 3 })),
  clientBulkhead: executing(Resilience.toPromise({ bulkhead: { concurrency: 100 } })),
  cockatielBulkhead: executing(bulkhead(100)),
  clientTimeout: executing(Resilience.toPromise({ timeout: "10s" })),
  cockatielTimeout: executing(theirTimeout()),
  clientFallback: executing(Resilience.toPromise({ fallback: () => 0 })),
  cockatielFallback: executing(cockatiel.fallback(handleAll, () => 0)),
  clientBucket: executing(Resilience.toPromise({ rateLimit: bucket })),
  flexible: promises(() => flexible.consume("key").then(work)),
  bare: await effects(call)
}

const atItsBest = "cockatiel, `abortOnReturn: false`"

type Name = keyof typeof cases

const comparisons: ReadonlyArray<Comparison<Name>> = [
  ["Four-policy stack, in Effect", "stack", atItsBest, "cockatielNoAbort"],
  ["The same, 64 callers at once", "stack64", atItsBest, "cockatiel64"],
  ["The same, as `standard`", "standard", atItsBest, "cockatielNoAbort"],
  ["The same, piped anew for each call", "stackRebuilt", atItsBest, "cockatielNoAbort"],
  ["Four-policy stack, `toPromise`", "client", atItsBest, "cockatielNoAbort", 1],
  ["The same, 64 callers at once", "client64", atItsBest, "cockatiel64"],
  ["The same, reading `signal`", "clientSignal", atItsBest, "cockatielNoAbort"],
  ["Four-policy stack, `toPromise`", "client", "cockatiel", "cockatiel"],
  ["Breaker, in Effect", "breaker", "Effect's own", "effectBreaker"],
  ["Token bucket, in Effect", "bucket", "Effect's own", "effectBucket"],
  ["Retry, first try succeeds", "retry", "`Effect.retry`", "effectRetry"],
  ["Timeout, in Effect", "timeout", "`Effect.timeout`", "effectTimeout"],
  ["Open circuit's rejection, `toPromise`", "open", "cockatiel", "cockatielOpen"],
  ["Stack with metrics, in Effect", "stackMetrics", "itself without", "stack"],
  ["Stack with metrics, `toPromise`", "clientMetrics", "itself without", "client"],
  ["Breaker alone, `toPromise`", "clientBreaker", "cockatiel", "cockatielBreaker"],
  ["Breaker alone, `toPromise`", "clientBreaker", "opossum", "opossum"],
  ["Retry alone, `toPromise`", "clientRetry", "cockatiel", "cockatielRetry"],
  ["Bulkhead alone, `toPromise`", "clientBulkhead", "cockatiel", "cockatielBulkhead"],
  ["Timeout alone, `toPromise`", "clientTimeout", "cockatiel", "cockatielTimeout"],
  ["Fallback alone, `toPromise`", "clientFallback", "cockatiel", "cockatielFallback"],
  ["Token bucket alone, `toPromise`", "clientBucket", "rate-limiter-flexible", "flexible"],
  ["Retry, first try succeeds", "retry", "no policy at all", "bare"]
]

export const speed = (): Promise<Array<Row>> => compare(cases, comparisons)
