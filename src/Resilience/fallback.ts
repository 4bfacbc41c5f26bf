import * as Effect from "effect/Effect"
import { type AnyFiber, lift } from "../internal/env.ts"
import * as O from "../internal/options.ts"
import { failureOf, type Judge, judgeFields } from "../internal/outcome.ts"
import { DEFAULT_NAME } from "../Layer/service.ts"
import { hubOf } from "../Telemetry/hub.ts"
import { type AnyEffect, type Call, combinator, type Input } from "./policy.ts"

export const fallingBack = (
  self: AnyEffect,
  call: Call,
  fiber: AnyFiber,
  name: string,
  replacement: unknown,
  { when, whenResult }: Judge
): AnyEffect => {
  const replace = (outcome: unknown, error: unknown): AnyEffect => {
    hubOf(fiber)?.emit(fiber, { _tag: "FallbackUsed", name, key: call.key, error })
    return lift(typeof replacement === "function" && !Effect.isEffect(replacement) ? replacement(outcome) : replacement)
  }
  return Effect.matchCauseEffect(self, {
    onSuccess: (result) => (whenResult?.(result) ? replace(result, undefined) : Effect.succeed(result)),
    onFailure: (cause) => {
      const failure = failureOf(cause)
      return failure !== undefined && (when === undefined || when(failure.error))
        ? replace(failure.error, failure.error)
        : Effect.failCause(cause)
    }
  })
}

/** What a replacement gives, fails with and needs, whether it is a value, a promise or an Effect. */
export type ValueOf<X> = X extends Effect.Effect<infer A, infer _E, infer _R> ? A : Awaited<X>
export type ErrorOf<X> = X extends Effect.Effect<infer _A, infer E, infer _R> ? E : never
export type ServicesOf<X> = X extends Effect.Effect<infer _A, infer _E, infer R> ? R : never

type Replaced<A, E, R, X> = Effect.Effect<A | ValueOf<X>, E | ErrorOf<X>, R | ServicesOf<X>>
type Replacement<Outcome, X> =
  | ((outcome: Outcome) => X)
  | (X & (X extends Function ? (X extends AnyEffect ? unknown : never) : unknown))

interface Named {
  readonly name?: string | undefined
}

interface OnErrors<E, Handled extends E> extends Named {
  readonly when: (error: E) => error is Handled
  readonly whenResult?: undefined
}

interface OnSomeErrors<E> extends Named {
  readonly when: (error: E) => boolean
  readonly whenResult?: undefined
}

interface OnResults<A> extends Named {
  readonly when?: undefined
  readonly whenResult: (result: A) => boolean
}

interface OnBoth<A, E> extends Named {
  readonly when: (error: E) => boolean
  readonly whenResult: (result: A) => boolean
}

interface OnAll extends Named {
  readonly when?: undefined
  readonly whenResult?: undefined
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
  <X, OnE = unknown, Handled extends OnE = never>(
    replacement: Replacement<NoInfer<Handled>, X>,
    options: OnErrors<OnE, Handled>
  ): <A, E extends OnE, R>(self: Input<A, E, R, unknown, OnE>) => Replaced<A, Exclude<E, Handled>, R, X>
  <X, OnE = unknown>(
    replacement: Replacement<OnE, X>,
    options: OnSomeErrors<OnE>
  ): <A, E extends OnE, R>(self: Input<A, E, R, unknown, OnE>) => Replaced<A, E, R, X>
  <X, OnA = unknown, OnE = unknown>(
    replacement: Replacement<NoInfer<OnA | OnE>, X>,
    options: OnResults<OnA>
  ): <A extends OnA, E extends OnE, R>(self: Input<A, E, R, OnA, OnE>) => Replaced<A, never, R, X>
  <X, OnA = unknown, OnE = unknown>(
    replacement: Replacement<NoInfer<OnA | OnE>, X>,
    options: OnBoth<OnA, OnE>
  ): <A extends OnA, E extends OnE, R>(self: Input<A, E, R, OnA, OnE>) => Replaced<A, E, R, X>
  <A, E, R, X>(
    self: Effect.Effect<A, E, R>,
    replacement: Replacement<NoInfer<E>, X>,
    options?: OnAll
  ): Replaced<A, never, R, X>
  <X, OnE = unknown>(
    replacement: Replacement<OnE, X>,
    options?: OnAll
  ): <A, E extends OnE, R>(self: Input<A, E, R, unknown, OnE>) => Replaced<A, never, R, X>
  <A, E, R, X, Handled extends E>(
    self: Effect.Effect<A, E, R>,
    replacement: Replacement<NoInfer<Handled>, X>,
    options: OnErrors<NoInfer<E>, Handled>
  ): Replaced<A, Exclude<E, Handled>, R, X>
  <A, E, R, X>(
    self: Effect.Effect<A, E, R>,
    replacement: Replacement<NoInfer<E>, X>,
    options: OnSomeErrors<NoInfer<E>>
  ): Replaced<A, E, R, X>
  <A, E, R, X>(
    self: Effect.Effect<A, E, R>,
    replacement: Replacement<NoInfer<A | E>, X>,
    options: OnResults<NoInfer<A>>
  ): Replaced<A, never, R, X>
  <A, E, R, X>(
    self: Effect.Effect<A, E, R>,
    replacement: Replacement<NoInfer<A | E>, X>,
    options: OnBoth<NoInfer<A>, NoInfer<E>>
  ): Replaced<A, E, R, X>
} = combinator((replacement: unknown, input: unknown = {}) => {
  const given = options.read(input, "fallback")
  return (self, call) =>
    Effect.withFiber((fiber) => fallingBack(self, call, fiber, given.name ?? DEFAULT_NAME, replacement, given))
}, isDataFirst)
