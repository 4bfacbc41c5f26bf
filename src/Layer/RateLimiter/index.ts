import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Layer from "effect/Layer"
import type { RateLimitError, StoreError } from "../../Errors.ts"
import type { DurationInput } from "../../internal/options/duration.ts"
import * as O from "../../internal/options/options.ts"
import type { Env } from "../../internal/platform/env.ts"
import { nowOf } from "../../internal/time/time.ts"
import type { OnStoreError, QuotaReply, StoreErrorFor, StoreFor } from "../../Store/index.ts"
import { type Cost, fromUsage, wait } from "../../Store/quotas/meters.ts"
import { hubOf } from "../../Telemetry/hub.ts"
import { type Definition, method } from "../definition.ts"
import { layerOf, makeService, type Reconfigurable, type WithOverrides } from "../service.ts"
import type { Target } from "../target.ts"
import { checkUnits } from "./charge.ts"
import { RateLimiterEngine } from "./engine.ts"
import {
  type CallCost,
  callFields,
  checkCall,
  fields,
  type RateLimitCall,
  type RateLimiterOptions,
  settle
} from "./options.ts"
import { costsOf, isTooHigh, type RateLimiterState, stateOf } from "./rules.ts"
import type { Exact } from "../exact.ts"

/** Inspects and controls rate limiters. Only a shared one can fail with `StoreError`. */
export interface RateLimiterMethods {
  /** What is left of the quota. Spends nothing. */
  readonly state: (target?: Target) => Effect.Effect<RateLimiterState, StoreError>
  /** Whether a call would run at once, and if not, when. Spends nothing. A cost that can never fit waits Infinity. */
  readonly check: (
    target?: Target & { readonly cost?: CallCost | undefined }
  ) => Effect.Effect<{ readonly allowed: boolean; readonly retryAfterMs: number }, StoreError>
  /** Gives back all that is spent, and ends a pause. */
  readonly reset: (target?: Target) => Effect.Effect<void, StoreError>
  /** Admits nothing for `duration`. It never shortens a pause. Fails with `RateLimitError` if `maxKeys` are in use. */
  readonly pause: (duration: DurationInput, target?: Target) => Effect.Effect<void, StoreError | RateLimitError>
}

/** What `RateLimiterLayer` provides. */
export interface RateLimiterService extends RateLimiterMethods, Reconfigurable<WithOverrides<RateLimiterOptions>> {
  /** `Resilience.rateLimit`, on this service. */
  readonly protect: <A, E, R, Choice extends OnStoreError = never>(
    self: Effect.Effect<A, E, R>,
    options?: RateLimitCall<NoInfer<A>, NoInfer<E>, Choice>
  ) => Effect.Effect<A, E | RateLimitError | StoreErrorFor<Choice>, R>
}

const look = (limiter: RateLimiterEngine, key: string, env: Env, cost: Cost): Effect.Effect<QuotaReply, StoreError> => {
  const { limits, shared } = limiter.settings
  if (!shared) return Effect.succeed(limiter.local.check(key, nowOf(env), cost))
  if (typeof cost === "number") return limiter.act(env, key, { _tag: "Check", cost })
  // A store checks one cost for all limits, so this is worked out from what they have spent.
  return Effect.map(
    limiter.act(env, key, { _tag: "Check", cost: 0 }),
    ({ limits: usage, now, pausedForMs, waitMs }) => ({
      now,
      pausedForMs,
      limits: usage,
      waitMs: Math.max(waitMs, wait(fromUsage(usage, limits, now), limits, now, cost))
    })
  )
}

export const rateLimiterDefinition: Definition<RateLimiterEngine, RateLimiterMethods> = {
  stage: "rateLimit",
  fields,
  callFields,
  displaces: { limits: ["limit", "per", "algorithm", "burst", "unit"], limit: ["limits"], algorithm: ["burst"] },
  settle,
  checkCall,
  create: (name, settings, store) => new RateLimiterEngine(name, settings, store),
  methods: (engines) => ({
    state: method(engines, "state", {}, (limiter, key, env) =>
      Effect.map(look(limiter, key, env, 0), (reply) =>
        stateOf(limiter.settings.limits, reply, limiter.local.waiting(key) + limiter.storeWaiters.waiting(key))
      )
    ),
    check: method(engines, "check", { cost: callFields.cost }, (limiter, key, env, { cost: given }) => {
      const { limits } = limiter.settings
      if (given !== undefined) checkUnits(limits, given, "cost")
      const cost = costsOf(limits, given ?? 1)
      return isTooHigh(limits, cost)
        ? Effect.succeed({ allowed: false, retryAfterMs: Infinity })
        : Effect.map(look(limiter, key, env, cost), ({ waitMs }) => ({
            allowed: waitMs === 0,
            retryAfterMs: Math.ceil(waitMs)
          }))
    }),
    reset: method(engines, "reset", {}, (limiter, key, env) => {
      limiter.local.reset(key, nowOf(env))
      if (!limiter.settings.shared) return Effect.void
      return Effect.map(limiter.act(env, key, { _tag: "Reset" }), () => limiter.storeWaiters.wakeFirst(key))
    }),
    pause: (duration, target) => {
      const forMs = O.delay.read(duration, "pause")
      return method(engines, "pause", {}, (limiter, key, env): Effect.Effect<void, StoreError | RateLimitError> => {
        const { name, settings } = limiter
        if (!settings.shared && !limiter.local.pause(key, nowOf(env), forMs)) {
          return limiter.refuse(env, "RateLimitError", key, "too-many-keys")
        }
        return Effect.map(settings.shared ? limiter.act(env, key, { _tag: "Pause", forMs }) : Effect.void, () => {
          limiter.storeWaiters.wakeFirst(key)
          hubOf(env)?.emit(env, { _tag: "RateLimitPaused", name, key: key || undefined, pausedForMs: forMs })
        })
      })(target)
    }
  })
}

/** The service behind `Resilience.rateLimit`. */
export class RateLimiter extends Context.Service<RateLimiter, RateLimiterService>()("effect-resilience/RateLimiter") {
  /** Makes the service without a layer. */
  static readonly make = <const Options extends WithOverrides<RateLimiterOptions>>(
    options: Exact<Options, WithOverrides<RateLimiterOptions>>
  ): Effect.Effect<RateLimiterService, never, StoreFor<Options>> => makeService(rateLimiterDefinition, options)
}

/**
 * Provides `RateLimiter`.
 *
 * @example
 * RateLimiterLayer({ limit: 100, per: "1s", overrides: { search: { limit: 10, maxWait: "2s" } } })
 */
export const RateLimiterLayer = <const Options extends WithOverrides<RateLimiterOptions>>(
  options: Exact<Options, WithOverrides<RateLimiterOptions>>
): Layer.Layer<RateLimiter, never, StoreFor<Options>> => layerOf(RateLimiter, RateLimiter.make<Options>(options))
