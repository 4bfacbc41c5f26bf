import * as Effect from "effect/Effect"
import type { InvalidOptionsError } from "../../Errors.ts"
import * as O from "../../internal/options.ts"
import type { BulkheadMethods } from "../../Layer/Bulkhead/index.ts"
import type { BulkheadOptions } from "../../Layer/Bulkhead/options.ts"
import type { CacheMethods } from "../../Layer/Cache/index.ts"
import type { CacheOptions } from "../../Layer/Cache/options.ts"
import type { CircuitBreakerMethods } from "../../Layer/CircuitBreaker/index.ts"
import type { CircuitBreakerOptions } from "../../Layer/CircuitBreaker/options.ts"
import type { Definition } from "../../Layer/definition.ts"
import type { AnyEngine } from "../../Layer/engine.ts"
import type { LockMethods } from "../../Layer/Lock/index.ts"
import type { LockOptions } from "../../Layer/Lock/options.ts"
import type { RateLimiterMethods } from "../../Layer/RateLimiter/index.ts"
import type { RateLimiterOptions } from "../../Layer/RateLimiter/options.ts"
import { type Reconfigurable, serviceOf } from "../../Layer/service.ts"
import type { ThrottleMethods } from "../../Layer/Throttle/index.ts"
import type { ThrottleOptions } from "../../Layer/Throttle/options.ts"
import { type AnyEffect, type CallOptions, readCall, takingCalls } from "../policy.ts"
import { definitions, specKind, type StatefulName } from "./options.ts"
import { type Description, Stack } from "./stack.ts"
import type { ExactSpec, IfStage, Spec, SpecError, SpecResult, SpecServices } from "./types.ts"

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

export const handleStages: Readonly<Record<keyof AllHandles, StatefulName>> = {
  circuitBreaker: "circuitBreaker",
  bulkhead: "bulkhead",
  rateLimiter: "rateLimit",
  throttle: "throttle",
  cache: "cache",
  lock: "lock"
}

/** A policy with state of its own, and the methods of each stage that has state. */
export interface StandardPolicy<S = Spec> extends HandlesFor<S, AllHandles> {
  <A, E, R>(
    self: Effect.Effect<A, E, R>,
    options?: CallOptions
  ): Effect.Effect<A | SpecResult<S>, SpecError<S, E>, R | SpecServices<S>>
  /** Replaces the whole spec, and keeps circuits, permits, waiters and spent quota. A bad spec changes nothing. */
  readonly reconfigure: (spec: Spec) => Effect.Effect<void, InvalidOptionsError>
  readonly describe: () => Description
  /** Never set: it carries the spec's type. */
  readonly "~spec"?: S
}

export const stacks = new WeakMap<object, Stack>()

export const handlesOf = (stack: Stack): AllHandles =>
  Object.fromEntries(
    Object.entries(handleStages).map(([handle, stage]) => [
      handle,
      serviceOf(definitions[stage] as Definition<AnyEngine, unknown>, stack.enginesOf<AnyEngine>(stage))
    ])
  ) as unknown as AllHandles

export const policyOf = (stack: Stack): StandardPolicy => {
  const policy = Object.assign(
    takingCalls(
      (self: AnyEffect, options?: unknown) => stack.apply(self, readCall(options)),
      (self, call) => stack.apply(self, call)
    ),
    handlesOf(stack),
    {
      reconfigure: (spec: Spec) => Effect.withFiber((fiber) => O.reading(() => stack.reconfigure(spec, fiber))),
      describe: () => stack.describe()
    }
  )
  stacks.set(policy, stack)
  return policy as unknown as StandardPolicy
}

/**
 * Builds a spec's stages in the standard order. The policy holds their state, so make it once and use it for every call.
 *
 * @example
 * const users = Resilience.standard({ timeout: "2s", retry: { retries: 3 }, circuitBreaker: true })
 * const user = users(fetchUser(id), { key: region })
 */
export const standard = <const S extends Spec>(spec: ExactSpec<S>): StandardPolicy<S> =>
  policyOf(new Stack(specKind.read(spec, ""))) as unknown as StandardPolicy<S>
