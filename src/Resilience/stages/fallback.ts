import type * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import type * as Predicate from "effect/Predicate"
import { frameOf } from "../../internal/call/frame.ts"
import { chooses, failureOf, type Judge, judgeFields } from "../../internal/call/outcome.ts"
import { judging } from "../../internal/call/predicates.ts"
import { toEffect } from "../../internal/call/thenable.ts"
import { invalid } from "../../internal/options/invalid.ts"
import * as O from "../../internal/options/options.ts"
import type { AnyEffect, AnyFiber } from "../../internal/platform/env.ts"
import { DEFAULT_NAME } from "../../Layer/target.ts"
import { hubOf } from "../../Telemetry/hub.ts"
import { type CallContext, withCallContext } from "../callContext.ts"
import { type Call, combinator, type PolicyInput } from "../policy.ts"
import { stage } from "./stage.ts"

const fallingBack = (
  self: AnyEffect,
  call: Call,
  fiber: AnyFiber,
  name: string,
  replacement: unknown,
  judge: Judge
): AnyEffect => {
  const { when, whenResult } = judging("fallback", judge, call.ledger)
  const replace = (outcome: unknown, error: unknown): AnyEffect => {
    hubOf(fiber)?.emit(fiber, { _tag: "FallbackUsed", name, key: call.key, error })
    return typeof replacement === "function" && !Effect.isEffect(replacement)
      ? withCallContext(fiber, call, {}, (context) => replacement(outcome, context))
      : toEffect(replacement)
  }
  const onFailure = (cause: Cause.Cause<unknown>): AnyEffect => {
    const failure = failureOf(cause)
    return failure !== undefined &&
      frameOf(fiber).stream?.hasItems !== true &&
      (when === undefined || when(failure.error))
      ? replace(failure.error, failure.error)
      : Effect.failCause(cause)
  }
  if (whenResult === undefined) return Effect.catchCause(self, onFailure)
  return Effect.matchCauseEffect(self, {
    onSuccess: (result) => (chooses(whenResult, result) ? replace(result, undefined) : Effect.succeed(result)),
    onFailure
  })
}

const longFallback = O.struct({ with: O.anything, ...judgeFields })

const fallbackKind: O.Kind<ReturnType<typeof longFallback.read> | false> = {
  shape: { _tag: "Union", members: [longFallback.shape, O.anything.shape] },
  read: (value, path) => {
    if (value === false || (typeof value === "string" && value.trim().toLowerCase() === "false")) return false
    const isLong =
      O.isRecord(value) &&
      !Effect.isEffect(value) &&
      ("with" in value || typeof (value.when ?? value.whenResult) === "function")
    if (isLong && !("with" in value))
      throw invalid(O.at(path, "with"), undefined, "the value, function or Effect to fall back on")
    return isLong ? longFallback.read(value, path) : { with: value }
  }
}

export const fallbackStage = /* @__PURE__ */ stage({
  name: "fallback",
  wraps: "call",
  options: fallbackKind,
  callOptions: {},
  build: (options, { name }) => ({
    options,
    run: (self, call, fiber) => fallingBack(self, call, fiber, name, options.with, options)
  })
})

/** What a replacement gives, fails with and needs, whether it is a value, a promise or an Effect. */
export type ValueOf<X> = X extends Effect.Effect<infer A, infer _E, infer _R> ? A : Awaited<X>
export type ErrorOf<X> = X extends Effect.Effect<infer _A, infer E, infer _R> ? E : never
export type ServicesOf<X> = X extends Effect.Effect<infer _A, infer _E, infer R> ? R : never

// The tuple keeps this name out of what an editor shows.
type Replaced<A, E, R, X> = [Effect.Effect<A | ValueOf<X>, E | ErrorOf<X>, R | ServicesOf<X>>][0]
type ReplacementOf<Outcome, X> =
  | ((outcome: Outcome, context: CallContext) => X)
  | (X & (X extends Function ? (X extends AnyEffect ? unknown : never) : unknown))

type Guarded<When> = When extends Predicate.Refinement<infer _In, infer Out> ? Out : never

/** The errors that a `when` of this type lets through to the fallback, and those that it leaves. */
type Chosen<E, When> = [Guarded<When>] extends [never] ? E : E extends Guarded<When> ? E : E & Guarded<When>
export type Unchosen<E, When> = Exclude<E, Guarded<When>>

interface OnErrors {
  /** Labels events. Default: `"default"`. */
  readonly name?: string | undefined
  /** Chooses the errors to replace. Default: all. */
  readonly when?: undefined
  /** Chooses results to replace. Default: none. */
  readonly whenResult?: undefined
}

interface OnChosenErrors<When> extends Omit<OnErrors, "when"> {
  /** Chooses the errors to replace. Default: all. */
  readonly when: When
}

interface OnResults<A> extends Omit<OnErrors, "whenResult"> {
  /** Chooses results to replace. Default: none. */
  readonly whenResult: (result: A) => boolean
}

interface OnBoth<A, When> extends Pick<OnErrors, "name"> {
  /** Chooses the errors to replace. Default: all. */
  readonly when: When
  /** Chooses results to replace. Default: none. */
  readonly whenResult: (result: A) => boolean
}

const options = O.struct({ name: O.text, ...judgeFields })

// An Effect followed by something is the data-first form, unless that something holds a predicate.
const isDataFirst = (args: ReadonlyArray<unknown>): boolean => {
  const second = args[1]
  const isOptions = O.isRecord(second) && (typeof second.when === "function" || typeof second.whenResult === "function")
  return args.length > 2 || (args.length === 2 && Effect.isEffect(args[0]) && !isOptions)
}

/**
 * Replaces a typed error, or a result that `whenResult` chooses, with a value, an Effect, or what a function of the error
 * or result gives. The errors that it handles leave the type: all of them, or those of a `when` that is a type guard.
 *
 * @example
 * fetchUser(id).pipe(Resilience.fallback(() => guest, { when: When.tag("CircuitOpenError") }))
 */
export const fallback: {
  <X, When extends (error: OnE) => boolean, OnE = unknown>(
    replacement: ReplacementOf<NoInfer<Chosen<OnE, When>>, X>,
    options: OnChosenErrors<When>
  ): <A, E extends OnE, R>(self: PolicyInput<A, E, R, unknown, OnE>) => Replaced<A, Unchosen<E, When>, R, X>
  <X, OnA = unknown, OnE = unknown>(
    replacement: ReplacementOf<NoInfer<OnA | OnE>, X>,
    options: OnResults<OnA>
  ): <A extends OnA, E extends OnE, R>(self: PolicyInput<A, E, R, OnA, OnE>) => Replaced<A, never, R, X>
  <X, When extends (error: OnE) => boolean, OnA = unknown, OnE = unknown>(
    replacement: ReplacementOf<NoInfer<OnA | Chosen<OnE, When>>, X>,
    options: OnBoth<OnA, When>
  ): <A extends OnA, E extends OnE, R>(self: PolicyInput<A, E, R, OnA, OnE>) => Replaced<A, Unchosen<E, When>, R, X>
  <A, E, R, X>(
    self: Effect.Effect<A, E, R>,
    replacement: ReplacementOf<NoInfer<E>, X>,
    options?: OnErrors
  ): Replaced<A, never, R, X>
  <X, OnE = unknown>(
    replacement: ReplacementOf<OnE, X>,
    options?: OnErrors
  ): <A, E extends OnE, R>(self: PolicyInput<A, E, R, unknown, OnE>) => Replaced<A, never, R, X>
  <A, E, R, X, When extends (error: NoInfer<E>) => boolean>(
    self: Effect.Effect<A, E, R>,
    replacement: ReplacementOf<NoInfer<Chosen<E, When>>, X>,
    options: OnChosenErrors<When>
  ): Replaced<A, Unchosen<E, When>, R, X>
  <A, E, R, X>(
    self: Effect.Effect<A, E, R>,
    replacement: ReplacementOf<NoInfer<A | E>, X>,
    options: OnResults<NoInfer<A>>
  ): Replaced<A, never, R, X>
  <A, E, R, X, When extends (error: NoInfer<E>) => boolean>(
    self: Effect.Effect<A, E, R>,
    replacement: ReplacementOf<NoInfer<A | Chosen<E, When>>, X>,
    options: OnBoth<NoInfer<A>, When>
  ): Replaced<A, Unchosen<E, When>, R, X>
} = combinator((replacement: unknown, input: unknown) => {
  const given = options.read(input ?? {}, "fallback")
  return (self, call) =>
    Effect.withFiber((fiber) => fallingBack(self, call, fiber, given.name ?? DEFAULT_NAME, replacement, given))
}, isDataFirst)
