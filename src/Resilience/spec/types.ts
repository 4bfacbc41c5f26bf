import type * as Cause from "effect/Cause"
import type * as Effect from "effect/Effect"
import type * as Schedule from "effect/Schedule"
import type {
  BulkheadFullError,
  CircuitOpenError,
  LockError,
  RateLimitError,
  StoreError,
  ThrottledError
} from "../../Errors.ts"
import type { DurationInput } from "../../internal/options/duration.ts"
import type { Priority } from "../../internal/options/priority.ts"
import type { BulkheadMethods } from "../../Layer/Bulkhead/index.ts"
import type { BulkheadCall, BulkheadOptions } from "../../Layer/Bulkhead/options.ts"
import type { CacheMethods } from "../../Layer/Cache/index.ts"
import type { CacheCall, CacheOptions } from "../../Layer/Cache/options.ts"
import type { CircuitBreakerMethods } from "../../Layer/CircuitBreaker/index.ts"
import type { CircuitBreakerCall, CircuitBreakerOptions } from "../../Layer/CircuitBreaker/options.ts"
import type { LockMethods } from "../../Layer/Lock/index.ts"
import type { LockOptions } from "../../Layer/Lock/options.ts"
import type { RateLimiterMethods } from "../../Layer/RateLimiter/index.ts"
import type { CallCost, RateLimitCall, RateLimiterOptions } from "../../Layer/RateLimiter/options.ts"
import type { Reconfigurable } from "../../Layer/service.ts"
import type { Target } from "../../Layer/target.ts"
import type { ThrottleMethods } from "../../Layer/Throttle/index.ts"
import type { ThrottleCall, ThrottleOptions } from "../../Layer/Throttle/options.ts"
import type { BackoffData } from "../../Schedule/curves.ts"
import type { Store } from "../../Store/index.ts"
import type { CallContext } from "../callContext.ts"
import type { ChaosOptions } from "../stages/chaos.ts"
import type { ErrorOf, ServicesOf, Unchosen, ValueOf } from "../stages/fallback.ts"
import type { HedgeOptions } from "../stages/hedge/options.ts"
import type { RetryErrorOf } from "../stages/retry/index.ts"
import type { Decision, RetryContext, RetryOptions } from "../stages/retry/options.ts"
import type { TimeoutOptions } from "../stages/timeout.ts"

// Method syntax makes the parameter bivariant: a spec does not know its call, so `(error: MyError) => ...` must fit.
type Callback<In, Out> = { call(value: In): Out }["call"]

interface Predicates<A> {
  /** Chooses the errors that count as failures in this stage. Default: all. */
  readonly when?: Callback<unknown, boolean> | undefined
  /** Chooses results that this stage takes for failures, such as a 503 response. Default: none, except in the HTTP clients. */
  readonly whenResult?: Callback<A, boolean> | undefined
}

interface Hinted {
  /** How long an error or a result asks to wait. Default: its `retryAfterMs` or `retryAfter`. */
  readonly retryAfter?: Callback<unknown, DurationInput | undefined> | undefined
}

type StageInSpec<Options, A> = Omit<
  Options,
  "name" | "when" | "whenResult" | "retryAfter" | "unless" | "backoff" | "keepResult" | "keepError" | "beforeRetry"
> &
  Predicates<A>

type CacheStage<A> = Omit<StageInSpec<CacheOptions & Partial<CacheCall>, A>, "ttlOf"> & {
  /** This result's ttl. `undefined` means `ttl`, and 0 means that the result is not kept. Default: none. */
  readonly ttlOf?: Callback<A, DurationInput | undefined> | undefined
  /** Chooses results to keep. Default: all, except those that another stage calls failures. */
  readonly keepResult?: Callback<A, boolean> | undefined
  /** Chooses errors to keep, such as "not found". Default: none. */
  readonly keepError?: Callback<unknown, boolean> | undefined
}

type RetryStage<A> = Omit<StageInSpec<RetryOptions, A>, keyof Predicates<A>> &
  Hinted & {
    /** Chooses the errors to retry. It may be async. Default: all, except an open circuit, a full bulkhead and a throttle. */
    readonly when?: Callback<unknown, Decision> | undefined
    /** Chooses results to retry, such as a 503 response. It may be async. Default: none, except in the HTTP clients. */
    readonly whenResult?: Callback<A, Decision> | undefined
    /** Chooses errors not to retry. Default: none. */
    readonly unless?: Callback<unknown, boolean> | undefined
    /** Awaited before each retry, such as to refresh a token. If it fails, so does the call. Default: none. */
    readonly beforeRetry?: Callback<RetryContext, unknown> | undefined
    /** The waits between tries: a Schedule, or data. Default: 100 ms (in the HTTP clients 200 ms), doubling, with full jitter. */
    readonly backoff?: Schedule.Schedule<unknown, never> | BackoffData | undefined
  }

type HedgeStage<A> = StageInSpec<Partial<HedgeOptions>, A> & Hinted

type Value = string | number | bigint | boolean | null | object

type Replacement = { call(outcome: unknown, context: CallContext): unknown }["call"] | Value

interface Replacing {
  /** The answer: a function of the error, an Effect or a value. Required. */
  readonly with: Replacement | undefined
}

/**
 * A whole policy as data. A stage that is absent or `false` is off, and one that is `true` has its defaults. The stages
 * run in this order, outermost first. `A` is what `whenResult` predicates are given.
 */
export interface Spec<A = unknown> {
  /** Labels events and metrics, and names shared state. Default: `"default"`. */
  readonly name?: string | undefined
  /** Answers in place of a failure. It is a function of the error, an Effect or a value; or `{ with, when, whenResult }` to choose what it replaces. Default: off. */
  readonly fallback?: (Predicates<A> & Replacing) | Replacement | undefined
  /** Keeps results by `cacheKey`, and lets concurrent calls share a run. Default: off. */
  readonly cache?: CacheStage<A> | false | undefined
  /** Lets concurrent calls with one `cacheKey` share a run. A cache does that already. Default: off. */
  readonly singleFlight?: boolean | undefined
  /** Runs one call at a time for each `lockKey`. Default: off. */
  readonly lock?: (LockOptions & Pick<Target, "key">) | boolean | undefined
  /** The time for all tries and the waits between them. It does not bound the wait for a lock, which `lock.maxWait` does. Default: none. */
  readonly totalTimeout?: DurationInput | TimeoutOptions | false | undefined
  /** Tries again after a failure. `true` is 3 retries, with a backoff. Default: off. */
  readonly retry?: RetryStage<A> | boolean | undefined
  /** Starts another try while the first is slow, and takes the first answer. Default: off. */
  readonly hedge?: HedgeStage<A> | false | undefined
  /** Holds calls back while the dependency refuses many. Default: off. */
  readonly throttle?: StageInSpec<ThrottleOptions & ThrottleCall, A> | boolean | undefined
  /** Fails calls at once while the dependency keeps failing. `true` opens for 5 s when half the calls fail. Default: off. */
  readonly circuitBreaker?: (StageInSpec<CircuitBreakerOptions & CircuitBreakerCall, A> & Hinted) | boolean | undefined
  /** Limits how many calls run at once. Default: off. */
  readonly bulkhead?: StageInSpec<BulkheadOptions & BulkheadCall, A> | false | undefined
  /** Limits how many calls start in a period. Default: off. */
  readonly rateLimit?: StageInSpec<RateLimiterOptions & RateLimitCall, A> | false | undefined
  /** The time for each try. Default: none. */
  readonly timeout?: DurationInput | TimeoutOptions | false | undefined
  /** Injects delays and failures, for tests. Default: off. */
  readonly chaos?: Omit<ChaosOptions, "name"> | false | undefined
  /** Picks among a call's `keys` by their load and latency, and ejects those that fail or are slow. Default: in order. */
  readonly balance?: boolean | undefined
  /** Gets each result that no caller will see, to free what it holds: one that is retried, beaten by a hedge, or too late. Default: none. */
  readonly onDiscard?: Callback<A, unknown> | undefined
}

/** What can differ from one call through a policy to the next. */
export interface CallOptions {
  /** Partitions the breaker, the bulkhead, the rate limiter and the throttle. Default: one partition. */
  readonly key?: string | undefined
  /** In place of `key`: each try picks one of these. Keys that the call has tried, or that are in trouble, come last. Default: none. */
  readonly keys?: ReadonlyArray<string> | undefined
  /** The whole identity of the result. Default: none, and the call is neither cached nor shared. */
  readonly cacheKey?: string | undefined
  /** What to lock. Default: `key`. */
  readonly lockKey?: string | undefined
  /** What the call spends of the rate limit. Default: 1. */
  readonly cost?: CallCost | undefined
  /** Higher priorities leave queues first, and are shed last. Default: that of the request around it, or `"normal"`. */
  readonly priority?: Priority | undefined
  /** Whose call this is. A full bulkhead is shared fairly among tenants, within each priority. Default: none. */
  readonly tenant?: string | undefined
  /** Skips a fresh cache entry, and replaces it. Default: false. */
  readonly refresh?: boolean | undefined
  /** How many of the bulkhead's permits it takes. Default: 1. */
  readonly permits?: number | undefined
  /** The time for each try of this call. Default: the spec's. */
  readonly timeout?: DurationInput | false | undefined
  /** The time for all tries of this call. Default: the spec's. */
  readonly totalTimeout?: DurationInput | false | undefined
  /** Anything. It reaches `fallback`, `beforeRetry` and listeners, and never a log, span or metric. Default: none. */
  readonly data?: unknown
}

/** The stages of a spec. */
export type StageName = Exclude<keyof Spec, "name" | "balance" | "onDiscard">

type Get<S, K> = S extends unknown ? (K extends keyof S ? S[K] : undefined) : never
type On<S, K> = Exclude<Get<S, K>, false | undefined>
type If<S, K, Then> = [On<S, K>] extends [never] ? never : Then
type Option<S, K, Name> = Get<On<S, K>, Name>
type Produced<X> =
  X extends Effect.Effect<unknown, unknown, unknown> ? X : X extends (...args: never) => infer Out ? Out : X
type Sharable = "circuitBreaker" | "bulkhead" | "rateLimit" | "cache" | "lock"

// A spec that was loaded at run time says nothing of its fallback or chaos. They are trusted to give the call's type.
type Known<X> = unknown extends X ? never : [string | number | object] extends [X] ? never : X
type FallbackOf<S> =
  Known<On<S, "fallback">> extends infer F ? Produced<F extends { readonly with: infer With } ? With : F> : never
type Injected<S, Name> = Produced<Exclude<Known<Option<S, "chaos", Name>>, undefined>>

type StoreFailure<S, K> = "fail" extends Option<S, K, "onStoreError"> ? StoreError : never

// `[Union][0]` is the union without its name, so that an editor shows the members.

/** The errors that can reach the retry stage. */
type Attempted<S, E> = [
  | E
  | Injected<S, "error">
  | If<S, "timeout", Cause.TimeoutError>
  | If<S, "rateLimit", RateLimitError>
  | If<S, "bulkhead", BulkheadFullError>
  | If<S, "circuitBreaker", CircuitOpenError>
  | If<S, "throttle", ThrottledError>
  | StoreFailure<S, "rateLimit" | "bulkhead" | "circuitBreaker">
][0]

type Retried<S, E> = [Option<S, "retry", "collectErrors">] extends [never]
  ? E
  : Option<S, "retry", "collectErrors"> extends infer Collects
    ? Collects extends true
      ? RetryErrorOf<E>
      : E
    : never

type Unhandled<S, E> = [
  | Retried<S, Attempted<S, E>>
  | If<S, "totalTimeout", Cause.TimeoutError>
  | If<S, "lock", LockError>
  | StoreFailure<S, "cache">
][0]

type AfterFallback<Fallback, E> = Fallback extends false | undefined
  ? E
  : Fallback extends { readonly when: (error: never) => boolean }
    ? Unchosen<E, Fallback["when"]>
    : never

// An interface, since an editor would show the name of an alias in place of these types.
/** What a spec makes of a call that fails with `E`. */
export interface Behind<S, E = never> {
  /** What it can give besides the call's own result. */
  readonly result: ValueOf<FallbackOf<S>> | Injected<S, "result">
  /** What it can fail with. */
  readonly error: AfterFallback<Get<S, "fallback">, Unhandled<S, E>> | ErrorOf<FallbackOf<S>>
  /** The `Store` if it says `shared: true`, and its fallback's services. */
  readonly services:
    | {
        [K in Sharable]: [Option<S, K, "shared">] extends [never]
          ? never
          : [Option<S, K, "shared">] extends [true]
            ? Store
            : never
      }[Sharable]
    | ServicesOf<FallbackOf<S>>
}

/** `T` if the spec may have the stage, and otherwise the words for a type error to show. */
export type IfStage<S, K extends string, T> = [On<S, K>] extends [never] ? `This spec has no ${K} stage` : T

export interface AllHandles {
  readonly circuitBreaker: CircuitBreakerMethods & Reconfigurable<CircuitBreakerOptions>
  readonly bulkhead: BulkheadMethods & Reconfigurable<BulkheadOptions>
  readonly rateLimiter: RateLimiterMethods & Reconfigurable<RateLimiterOptions>
  readonly throttle: ThrottleMethods & Reconfigurable<ThrottleOptions>
  readonly cache: CacheMethods & Reconfigurable<CacheOptions>
  readonly lock: LockMethods & Reconfigurable<LockOptions>
}

/** The methods of each stage that has state. */
export interface HandlesFor<S, All extends Record<keyof AllHandles, unknown>> {
  /** Inspects, opens and resets circuits. */
  readonly circuitBreaker: IfStage<S, "circuitBreaker", All["circuitBreaker"]>
  /** Inspects the permits, and takes one by hand. */
  readonly bulkhead: IfStage<S, "bulkhead", All["bulkhead"]>
  /** Inspects, pauses and resets the quota. */
  readonly rateLimiter: IfStage<S, "rateLimit", All["rateLimiter"]>
  /** Inspects and resets the throttle. */
  readonly throttle: IfStage<S, "throttle", All["throttle"]>
  /** Sets and removes entries. */
  readonly cache: IfStage<S, "cache", All["cache"]>
  /** Inspects locks, and takes one by hand. */
  readonly lock: IfStage<S, "lock", All["lock"]>
}
