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
import type { Reconfigurable, UnknownOption, UnknownOptions } from "../../Layer/service.ts"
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
  readonly when?: Callback<unknown, boolean> | undefined
  readonly whenResult?: Callback<A, boolean> | undefined
}

interface Hinted {
  readonly retryAfter?: Callback<unknown, DurationInput | undefined> | undefined
}

type StageInSpec<Options, A> = Omit<
  Options,
  "name" | "when" | "whenResult" | "retryAfter" | "unless" | "backoff" | "keepResult" | "keepError" | "beforeRetry"
> &
  Predicates<A>

type CacheStage<A> = Omit<StageInSpec<CacheOptions & Partial<CacheCall>, A>, "ttlOf"> & {
  readonly ttlOf?: Callback<A, DurationInput | undefined> | undefined
  readonly keepResult?: Callback<A, boolean> | undefined
  readonly keepError?: Callback<unknown, boolean> | undefined
}

type RetryStage<A> = Omit<StageInSpec<RetryOptions, A>, keyof Predicates<A>> &
  Hinted & {
    readonly when?: Callback<unknown, Decision> | undefined
    readonly whenResult?: Callback<A, Decision> | undefined
    readonly unless?: Callback<unknown, boolean> | undefined
    readonly beforeRetry?: Callback<RetryContext, unknown> | undefined
    readonly backoff?: Schedule.Schedule<unknown, never> | BackoffData | undefined
  }

type HedgeStage<A> = StageInSpec<Partial<HedgeOptions>, A> & Hinted

type Value = string | number | bigint | boolean | null | object

type Replacement = { call(outcome: unknown, context: CallContext): unknown }["call"] | Value

/**
 * A whole policy as data. A stage that is absent or `false` is off, and one that is `true` has its defaults. The stages
 * run in this order, outermost first. `A` is what `whenResult` predicates are given.
 */
export interface Spec<A = unknown> {
  /** Labels events and metrics, and names shared state. Default: `"default"`. */
  readonly name?: string | undefined
  /** A function of the error, an Effect or a value; or `{ with, when, whenResult }` to choose what it replaces. */
  readonly fallback?: (Predicates<A> & { readonly with: Replacement | undefined }) | Replacement | undefined
  readonly cache?: CacheStage<A> | false | undefined
  /** Lets concurrent calls with one `cacheKey` share a run. A cache does that already. */
  readonly singleFlight?: boolean | undefined
  readonly lock?: (LockOptions & { readonly key?: string | undefined }) | boolean | undefined
  /** For all tries and the waits between them. It does not bound the wait for a lock, which `lock.maxWait` does. */
  readonly totalTimeout?: DurationInput | TimeoutOptions | false | undefined
  readonly retry?: RetryStage<A> | boolean | undefined
  readonly hedge?: HedgeStage<A> | false | undefined
  readonly throttle?: StageInSpec<ThrottleOptions & ThrottleCall, A> | boolean | undefined
  readonly circuitBreaker?: (StageInSpec<CircuitBreakerOptions & CircuitBreakerCall, A> & Hinted) | boolean | undefined
  readonly bulkhead?: StageInSpec<BulkheadOptions & BulkheadCall, A> | false | undefined
  readonly rateLimit?: StageInSpec<RateLimiterOptions & RateLimitCall, A> | false | undefined
  /** For each try. */
  readonly timeout?: DurationInput | TimeoutOptions | false | undefined
  readonly chaos?: Omit<ChaosOptions, "name"> | false | undefined
  /** Picks among a call's `keys` by their load and latency, and ejects those that fail or are slow. Default: in order. */
  readonly balance?: boolean | undefined
  /** Gets each result that no caller will see, to free what it holds: one that is retried, beaten by a hedge, or too late. */
  readonly onDiscard?: Callback<A, unknown> | undefined
}

/** What can differ from one call through a policy to the next. */
export interface CallOptions {
  /** Partitions the breaker, the bulkhead, the rate limiter and the throttle. */
  readonly key?: string | undefined
  /** In place of `key`: each try picks one of these. Keys that the call has tried, or that are in trouble, come last. */
  readonly keys?: ReadonlyArray<string> | undefined
  /** The whole identity of the result. Without it, a call is neither cached nor shared. */
  readonly cacheKey?: string | undefined
  /** What to lock. Default: `key`. */
  readonly lockKey?: string | undefined
  /** What the call spends of the rate limit. */
  readonly cost?: CallCost | undefined
  readonly priority?: Priority | undefined
  /** Whose call this is. A full bulkhead is shared fairly among tenants, within each priority. */
  readonly tenant?: string | undefined
  /** Skips a fresh cache entry, and replaces it. */
  readonly refresh?: boolean | undefined
  /** How many of the bulkhead's permits it takes. Default: 1. */
  readonly permits?: number | undefined
  /** These replace the spec's for this call. */
  readonly timeout?: DurationInput | false | undefined
  readonly totalTimeout?: DurationInput | false | undefined
  /** Anything. It reaches `fallback`, `beforeRetry` and listeners, and never a log, span or metric. */
  readonly data?: unknown
}

/** The stages of a spec. */
export type StageName = Exclude<keyof Spec, "name" | "balance" | "onDiscard">

/** Makes an unknown stage, or an unknown option in one, a type error. */
export type ExactSpec<S> = S & {
  readonly [K in keyof S]: K extends "name" | "balance" | "onDiscard" | "fallback" | "timeout" | "totalTimeout"
    ? unknown
    : K extends keyof Spec
      ? S[K] extends object
        ? UnknownOptions<S[K], Extract<Spec[K], object>>
        : unknown
      : UnknownOption<K>
}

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

/** What a spec makes of a call that fails with `E`. An editor would show the name of an alias in place of these types. */
export interface Behind<S, E = never> {
  /** What it can give besides the call's own result. */
  readonly result: ValueOf<FallbackOf<S>> | Injected<S, "result">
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
  readonly circuitBreaker: IfStage<S, "circuitBreaker", All["circuitBreaker"]>
  readonly bulkhead: IfStage<S, "bulkhead", All["bulkhead"]>
  readonly rateLimiter: IfStage<S, "rateLimit", All["rateLimiter"]>
  readonly throttle: IfStage<S, "throttle", All["throttle"]>
  readonly cache: IfStage<S, "cache", All["cache"]>
  readonly lock: IfStage<S, "lock", All["lock"]>
}
