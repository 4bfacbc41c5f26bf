import type * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import type { DurationInput } from "../../internal/options/duration.ts"
import { invalid } from "../../internal/options/invalid.ts"
import * as O from "../../internal/options/options.ts"
import type { AnyEffect } from "../../internal/platform/env.ts"
import { DEFAULT_NAME } from "../../Layer/target.ts"
import { type Limit, timed, type Which } from "../../Layer/timed.ts"
import { type Call, combinator, type Policy } from "../policy.ts"
import { type BuildContext, type BuiltStage, stage } from "./stage.ts"

/** The long form of a timeout. */
export interface TimeoutOptions {
  /** How long the call may take. Required. */
  readonly duration: DurationInput
  /** In the Promise client, waits for the function to settle once its signal is aborted, and only then rejects. Default: false. */
  readonly cooperative?: boolean | undefined
}

const fields = { duration: O.limit, cooperative: O.boolean }

const isLongForm = (value: unknown): boolean =>
  O.isRecord(value) && ("duration" in value || "cooperative" in value || "name" in value)

type GivenTimeout = number | O.Given<typeof fields>

export const limitOf = (given: GivenTimeout, path: string): Limit =>
  typeof given === "number"
    ? { duration: given, cooperative: false }
    : {
        duration: O.required(given.duration, O.at(path, "duration"), "how long the call may take"),
        cooperative: given.cooperative ?? false
      }

const isOff = (value: unknown): boolean => O.toBoolean(value) === false
const off = O.scalar({ _tag: "Boolean" }, "false", () => false as const)
const inSpec: O.Kind<GivenTimeout | false> = O.either(isOff, off, O.either(isLongForm, O.struct(fields), O.limit))
const inCall = O.either(isOff, off, O.limit)

const longForm = (given: GivenTimeout): Exclude<GivenTimeout, number> =>
  typeof given === "number" ? { duration: given } : given

const merge = (before: GivenTimeout, change: GivenTimeout): GivenTimeout =>
  typeof before === "number" && typeof change === "number" ? change : { ...longForm(before), ...longForm(change) }

const build = (
  which: Which,
  given: GivenTimeout,
  { name, path }: BuildContext
): BuiltStage & { readonly options: Limit } => {
  const options = limitOf(given, path)
  const forCall = (own: Call[Which]): Limit => (own === undefined ? options : { ...options, duration: own || Infinity })
  return { options, run: (self, call, fiber) => timed(self, fiber, forCall(call[which]), name, call.key, which) }
}

/** Applies a call's own timeouts around a policy that is no spec, and so has none to replace. */
export const withOwnTimeouts = (
  self: AnyEffect,
  call: Call,
  protect: (self: AnyEffect, call: Call) => AnyEffect
): AnyEffect => {
  const bound = (inner: AnyEffect, which: Which): AnyEffect => {
    const limit = { duration: call[which] || Infinity, cooperative: false }
    return Effect.withFiber((fiber) => timed(inner, fiber, limit, DEFAULT_NAME, call.key, which))
  }
  if (!call.timeout && !call.totalTimeout) return protect(self, call)
  return bound(
    protect(bound(self, "timeout"), { ...call, timeout: undefined, totalTimeout: undefined }),
    "totalTimeout"
  )
}

export const totalTimeoutIn = ({ totalTimeout }: BuildContext["spec"]): number =>
  totalTimeout ? limitOf(totalTimeout as GivenTimeout, "totalTimeout").duration : Infinity

export const totalTimeoutStage = /* @__PURE__ */ stage({
  name: "totalTimeout",
  wraps: "call",
  options: inSpec,
  callOptions: { totalTimeout: inCall },
  merge,
  build: (given, context) => build("totalTimeout", given, context)
})

export const timeoutStage = /* @__PURE__ */ stage({
  name: "timeout",
  wraps: "try",
  options: inSpec,
  callOptions: { timeout: inCall },
  merge,
  build: (given, context) => {
    const built = build("timeout", given, context)
    const { duration } = built.options
    const total = totalTimeoutIn(context.spec)
    if (duration > total && duration < Infinity)
      throw invalid(context.path, duration, `at most totalTimeout (${total} ms)`)
    return built
  }
})

type TimeoutInput = DurationInput | (TimeoutOptions & { readonly name?: string | undefined })

const named = O.either(isLongForm, O.struct({ name: O.text, ...fields }), O.limit)

/**
 * Interrupts the call after a duration, and fails with `TimeoutError` once its finalizers have run. The policies inside
 * see the deadline, and start no wait that would end past it.
 *
 * @example
 * fetchUser(id).pipe(Resilience.timeout("2s"))
 */
export const timeout: {
  (duration: TimeoutInput): Policy<Cause.TimeoutError>
  <A, E, R>(self: Effect.Effect<A, E, R>, duration: TimeoutInput): Effect.Effect<A, E | Cause.TimeoutError, R>
} = combinator((input: unknown) => {
  const given = named.read(input, "timeout")
  const limit = limitOf(given, "timeout")
  const name = (typeof given === "number" ? undefined : given.name) ?? DEFAULT_NAME
  return (self, call) => Effect.withFiber((fiber) => timed(self, fiber, limit, name, call.key))
})
