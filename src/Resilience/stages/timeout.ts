import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import { Frame, outerFrame, type Timeout } from "../../internal/call/frame.ts"
import { ownTimeouts } from "../../internal/call/outcome.ts"
import { stoppable } from "../../internal/call/stoppable.ts"
import type { DurationInput } from "../../internal/options/duration.ts"
import { invalid } from "../../internal/options/invalid.ts"
import * as O from "../../internal/options/options.ts"
import type { AnyEffect, AnyFiber } from "../../internal/platform/env.ts"
import { setCause } from "../../internal/text/errorJson.ts"
import { stackless } from "../../internal/text/stackless.ts"
import { setDeadline } from "../../internal/time/stalls.ts"
import { nowOf } from "../../internal/time/time.ts"
import type { Cancellable } from "../../internal/time/timers.ts"
import { DEFAULT_NAME } from "../../Layer/target.ts"
import { hubOf, redactAs, redacted } from "../../Telemetry/hub.ts"
import { type Call, combinator, type Policy } from "../policy.ts"
import { type BuildContext, type BuiltStage, stage } from "./stage.ts"

/** The long form of a timeout. */
export interface TimeoutOptions {
  readonly duration: DurationInput
  /** In the Promise client, waits for the function to settle once its signal is aborted, and only then rejects. */
  readonly cooperative?: boolean | undefined
}

const fields = { duration: O.limit, cooperative: O.boolean }

const isLongForm = (value: unknown): boolean =>
  O.isRecord(value) && ("duration" in value || "cooperative" in value || "name" in value)

type GivenTimeout = number | O.Given<typeof fields>

export interface Limit {
  readonly duration: number
  readonly cooperative: boolean
}

export const limitOf = (given: GivenTimeout, path: string): Limit =>
  typeof given === "number"
    ? { duration: given, cooperative: false }
    : {
        duration: O.required(given.duration, O.at(path, "duration"), "how long the call may take"),
        cooperative: given.cooperative ?? false
      }

/** A `TimeoutError` whose cause is the error of the last try that failed, if there was one. */
export const timeoutErrorFor = (frame: Frame, now: number, message: string): Cause.TimeoutError => {
  const make = (cause: unknown): Cause.TimeoutError => {
    const error = stackless(() => new Cause.TimeoutError(message))
    if (cause !== undefined) setCause(error, cause)
    return error
  }
  const cause = frame.timeout?.repeatedError ?? frame.try.earlierError
  const error = make(cause)
  if (redacted(cause) !== cause) redactAs(error, make(redacted(cause)))
  ownTimeouts.set(error, { duration: frame.timeout?.duration ?? 0, waited: frame.waitedBy(now) })
  return error
}

export const timed = <A, E, R>(
  self: Effect.Effect<A, E, R>,
  fiber: AnyFiber,
  { cooperative, duration }: Limit,
  name: string,
  key: string | undefined,
  which: Which = "timeout"
): Effect.Effect<A, E | Cause.TimeoutError, R> => {
  if (duration === Infinity) return self
  const now = nowOf(fiber)
  const outer = outerFrame(fiber)
  const frame = new Frame(outer)
  const timeout: Timeout = { duration, cooperative, expiresAt: now + duration, repeatedError: undefined }
  frame.timeout = timeout
  let timer: Cancellable | undefined
  if (which === "timeout") {
    frame.stream?.atFirstItem(frame, () => {
      timeout.expiresAt = Infinity
      timer?.cancel()
    })
  }
  const bounded = stoppable<A, E, R, Cause.TimeoutError>(self, fiber, frame, (stop) => {
    const expire = (stalled: boolean): void => {
      const reason = timeoutErrorFor(frame, timeout.expiresAt, `Policy "${name}" timed out after ${duration} ms`)
      if (stalled) ownTimeouts.set(reason, { duration, waited: Infinity })
      hubOf(fiber)?.emit(fiber, { _tag: "TimedOut", name, key, timeoutMs: duration })
      stop({ reason, timeoutMs: duration, cooperative })
    }
    return (timer = setDeadline(fiber, now, timeout.expiresAt, expire))
  })
  const watcher = outer.timeoutWatcher()
  if (watcher === undefined) return bounded
  watcher.timeoutStarted(duration)
  frame.stream?.atFirstItem(frame, () => watcher.timeoutEnded(nowOf(fiber) - now))
  return Effect.onExitPrimitive(bounded, () => {
    watcher.timeoutEnded(nowOf(fiber) - now)
    return undefined
  })
}

const isOff = (value: unknown): boolean => O.toBoolean(value) === false
const off = O.scalar({ _tag: "Boolean" }, "false", () => false as const)
const inSpec: O.Kind<GivenTimeout | false> = O.either(isOff, off, O.either(isLongForm, O.struct(fields), O.limit))
const inCall = O.either(isOff, off, O.limit)

const merge = (before: GivenTimeout, change: GivenTimeout): GivenTimeout =>
  typeof change === "number" ? change : { ...(typeof before === "number" ? { duration: before } : before), ...change }

type Which = "timeout" | "totalTimeout"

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
    const totalTimeout = context.spec.totalTimeout as GivenTimeout | false | undefined
    const total = totalTimeout ? limitOf(totalTimeout, "totalTimeout").duration : Infinity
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
