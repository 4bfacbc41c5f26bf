import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { stopOf } from "../internal/call/frame.ts"
import { chooses, errorOf, isRejection, isTimeout } from "../internal/call/outcome.ts"
import type { AnyFiber } from "../internal/platform/env.ts"
import { nowOf } from "../internal/time/time.ts"
import type { Outcome } from "./Event.ts"
import { type Hub, redacted, type HealthSource } from "./hub.ts"

export interface Observed {
  readonly name: string
  readonly whenResult?: ((result: unknown) => boolean) | undefined
  readonly source?: HealthSource | undefined
}

const outcomeOf = (exit: Exit.Exit<unknown, unknown>, error: unknown, fiber: AnyFiber, policy: Observed): Outcome => {
  if (Exit.isSuccess(exit)) {
    try {
      return chooses(policy.whenResult, exit.value) ? "failure" : "success"
    } catch {
      // The stage that owns the predicate raises the defect; listening must change nothing.
      return "failure"
    }
  }
  if (Cause.hasInterruptsOnly(exit.cause)) return (stopOf(fiber)?.timeoutMs ?? 0) > 0 ? "timeout" : "interrupted"
  return isRejection(error) ? "rejected" : isTimeout(error) ? "timeout" : "failure"
}

const reported = <A, E, R>(
  self: Effect.Effect<A, E, R>,
  fiber: AnyFiber,
  hub: Hub,
  policy: Observed,
  key: string | undefined,
  attempt?: number
): Effect.Effect<A, E, R> => {
  const start = nowOf(fiber)
  return Effect.onExitPrimitive(self, (exit) => {
    const { name } = policy
    const own = errorOf(exit)
    const outcome = outcomeOf(exit, own, fiber, policy)
    const error = own === undefined ? own : redacted(own)
    const durationMs = nowOf(fiber) - start
    if (attempt === undefined)
      hub.deliver(fiber, { _tag: "CallEnded", name, key, outcome, durationMs, error }, policy.source)
    else hub.deliver(fiber, { _tag: "AttemptEnded", name, key, attempt, outcome, durationMs, error })
    return undefined
  })
}

/** Reports `self` as a whole call, or as the given attempt of one: an event at its end, and a span if traces are on. */
export const observe: typeof reported = (self, fiber, hub, policy, key, attempt) => {
  const span = hub.spanner
  if (span === undefined) return reported(self, fiber, hub, policy, key, attempt)
  return span(
    Effect.withFiber((inner) => reported(self, inner, hub, policy, key, attempt)),
    policy.name,
    attempt
  )
}
