import * as Effect from "effect/Effect"
import type { Ledger } from "../internal/call/ledger.ts"
import { retryAfterOf } from "../internal/options/duration.ts"
import type { Priority } from "../internal/options/priority.ts"
import type { AnyEffect, AnyFiber, Env } from "../internal/platform/env.ts"

/** A function that protects any Effect, adding the errors `E` and the services `R`. */
export type Policy<E = never, R = never> = <A, E0, R0>(
  self: Effect.Effect<A, E0, R0>
) => Effect.Effect<A, E0 | E, R0 | R>

/** A `Policy` for the results `OnA` and the errors `OnE` that its predicates understand. */
export type PolicyFor<E = never, R = never, OnA = unknown, OnE = unknown> = <A extends OnA, E0 extends OnE, R0>(
  self: PolicyInput<A, E0, R0, OnA, OnE>
) => Effect.Effect<A, E0 | E, R0 | R>

/**
 * The Effect that a policy takes. The second half lets a predicate inside a `.pipe` take its types from the Effect, while
 * the policy stays generic.
 */
export type PolicyInput<A, E, R, OnA, OnE> = Effect.Effect<A, E, R> & Effect.Effect<OnA, OnE, unknown>

type Run = (self: AnyEffect, call: Call, fiber: AnyFiber) => AnyEffect

/** Sends each try of one call to one of its `keys`. */
export interface Route {
  /** Whether the next try would go to a key that the call has not tried, and how long its key has asked the call to wait. */
  next(env: Env): { readonly isUntried: boolean; readonly wait: number }
  /** Whether a stage of the policy has refused a try with this error, and an untried key would not be refused. */
  failsOver(error: unknown, env: Env): boolean
  run(inner: Run, self: AnyEffect, call: Call, fiber: AnyFiber): AnyEffect
}

/** What every stage may know of a call. The object also holds each stage's own call options. */
export interface Call {
  readonly key?: string | undefined
  readonly data?: unknown
  readonly priority?: Priority | undefined
  /** These replace the spec's. */
  readonly timeout?: number | false | undefined
  readonly totalTimeout?: number | false | undefined
  /** Present if the call is not safe to repeat: another try starts only after an error or result that this passes. */
  readonly mayRepeat?: ((outcome: unknown) => boolean) | undefined
  /** Gets a result or an error as soon as a retry has taken its place. */
  readonly discard?: ((outcome: unknown) => void) | undefined
  /** Whether an outcome says that the place it came from must not be tried again. */
  readonly forbidsRepeat?: ((outcome: unknown) => boolean) | undefined
  /** Each try goes to one of these: in order, or at random if there are `weights`. A stack then adds the `route`. */
  readonly keys?: ReadonlyArray<string> | undefined
  readonly weights?: ReadonlyArray<number> | undefined
  readonly route?: Route | undefined
  /** Lets retries and hedges number their attempts from one count. */
  readonly attempts?: { count: number } | undefined
  /** Present if the call's spec has a predicate or `onDiscard`. */
  readonly ledger?: Ledger | undefined
}

export const noCall: Call = {}

/** How long an outcome asks its call to stay away. `read` is the user's `retryAfter`. */
export const waitAskedBy = (outcome: unknown, call: Call, read?: (outcome: unknown) => unknown): number =>
  call.forbidsRepeat?.(outcome) === true ? Infinity : (retryAfterOf(outcome, read) ?? 0)

type Apply = (self: AnyEffect, call: Call) => AnyEffect

const WithCall = Symbol.for("effect-resilience/WithCall")

/** Marks a policy of ours as able to take each call's options from a pipeline or a client. */
export const takingCalls = <P extends object>(policy: P, apply: Apply): P => {
  ;(policy as { [WithCall]?: Apply })[WithCall] = apply
  return policy
}

/** A user's own policy gets the Effect alone, since a second parameter could mean anything to it. */
export const applyPolicy = (policy: (self: AnyEffect) => AnyEffect, self: AnyEffect, call: Call): AnyEffect =>
  (policy as { [WithCall]?: Apply })[WithCall]?.(self, call) ?? policy(self)

/**
 * `Effect.fn(body, policy)` calls `policy(effect, ...argumentsOfBody)`, and those are not options, whatever they look
 * like. It calls the policy as an element of its list of policies, which is therefore `this`.
 */
export const isCalledByEffectFn = (receiver: unknown, policy: unknown): boolean =>
  Array.isArray(receiver) && receiver.includes(policy)

/** Gives a combinator both call forms. Its options are read once, when it is built. */
export const combinator = <Form>(
  build: (first: never, second: never) => Apply,
  isDataFirst: (args: ReadonlyArray<unknown>) => boolean = (args) => Effect.isEffect(args[0])
): Form =>
  function form(this: unknown, ...args: Array<never>): unknown {
    if (isCalledByEffectFn(this, form)) args.length = 1
    if (isDataFirst(args)) return build(args[1]!, args[2]!)(args[0]!, noCall)
    const apply = build(args[0]!, args[1]!)
    return takingCalls((self: AnyEffect) => apply(self, noCall), apply)
  } as Form
