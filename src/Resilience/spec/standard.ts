import type * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import type { InvalidOptionsError } from "../../Errors.ts"
import { withCaller } from "../../internal/call/frame.ts"
import { invalid } from "../../internal/options/invalid.ts"
import * as O from "../../internal/options/options.ts"
import type { AnyEffect } from "../../internal/platform/env.ts"
import { applyPolicy, type Call, isCalledByEffectFn, noCall, takingCalls } from "../policy.ts"
import { withOwnTimeouts } from "../stages/timeout.ts"
import { controlsOf } from "./controls.ts"
import { readCall, specKind } from "./options.ts"
import { type Description, Stack, StacksId } from "./stack.ts"
import type { AllHandles, Behind, CallOptions, HandlesFor, Spec } from "./types.ts"
import type { Exact, InVariable } from "../../Layer/exact.ts"

/**
 * A direct call infers its `this`, and has its options checked. A policy that is handed to `Effect.fn` infers none, and
 * accepts whatever argument that adds.
 */
type NoReceiver = void | object | "none"
type AddedArgument<This> = unknown extends This ? never : NoReceiver extends This ? unknown : never

type TimeoutFor<Limit> = Limit extends false | undefined ? never : Cause.TimeoutError

/** A policy with state of its own, and the methods of each stage that has state. */
export interface StandardPolicy<S = Spec> extends HandlesFor<S, AllHandles> {
  <
    A,
    E,
    R,
    This = NoReceiver,
    Limit extends CallOptions["timeout"] = undefined,
    Total extends CallOptions["timeout"] = undefined
  >(
    this: This,
    self: Effect.Effect<A, E, R>,
    options?: (CallOptions & { readonly timeout?: Limit; readonly totalTimeout?: Total }) | NoInfer<AddedArgument<This>>
  ): Effect.Effect<
    A | Behind<S>["result"],
    Behind<S, E | TimeoutFor<Limit | Total>>["error"],
    R | Behind<S>["services"]
  >
  /** Replaces the whole spec, and keeps circuits, permits, waiters and spent quota. A bad spec changes nothing. */
  readonly reconfigure: (spec: Spec) => Effect.Effect<void, InvalidOptionsError>
  /** The stages, with the options in force. */
  readonly describe: () => Description
  /** Never set: it carries the spec's type. */
  readonly "~spec"?: S
}

export const stacks = new WeakMap<object, Stack>()

export const policyOf = <S = Spec>(stack: Stack): StandardPolicy<S> => {
  const policy = Object.assign(
    takingCalls(
      function protect(this: unknown, self: AnyEffect, options?: unknown): AnyEffect {
        return stack.apply(self, isCalledByEffectFn(this, protect) ? noCall : readCall(options))
      },
      (self, call) => stack.apply(self, call)
    ),
    Object.fromEntries(controlsOf(stack).map(({ methods, property }) => [property, methods])),
    {
      reconfigure: (spec: Spec) => Effect.withFiber((fiber) => O.reading(() => stack.reconfigure(spec, fiber))),
      describe: () => stack.describe(),
      [StacksId]: { stacks: () => [stack] }
    }
  )
  stacks.set(policy, stack)
  return policy as typeof policy & StandardPolicy<S>
}

/**
 * Builds a spec's stages in the standard order. The policy holds their state, so make it once and use it for every call.
 *
 * @example
 * const users = Resilience.standard({ timeout: "2s", retry: { retries: 3 }, circuitBreaker: true })
 * const user = users(fetchUser(id), { key: region })
 */
export const standard: {
  <const S extends Spec>(spec: Exact<S, Spec>): StandardPolicy<S>
  <const S extends object>(spec: InVariable<S, Spec>): StandardPolicy<S>
} = <S>(spec: unknown): StandardPolicy<S> => policyOf<S>(new Stack(specKind.read(spec, "")))

/** Applies any policy with a call's options. */
export const protectWith = (policy: (self: AnyEffect) => AnyEffect): ((self: AnyEffect, call: Call) => AnyEffect) => {
  const stack = stacks.get(policy)
  if (stack !== undefined) return (self, call) => stack.apply(self, call)
  const apply = (self: AnyEffect, call: Call): AnyEffect => applyPolicy(policy, self, call)
  return (self, call) => {
    if (call.keys !== undefined) throw invalid("options.keys", call.keys, "a policy that is made from a spec")
    return withCaller(
      Effect.suspend(() => withOwnTimeouts(self, call, apply)),
      call
    )
  }
}
