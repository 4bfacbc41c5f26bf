import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { stopOf } from "../internal/call/frame.ts"
import type { Ledger } from "../internal/call/ledger.ts"
import { errorOf, isRejection, isTimeout, STREAM_ENDED } from "../internal/call/outcome.ts"
import type { AnyPredicate } from "../internal/call/predicates.ts"
import type { AnyExit, AnyFiber } from "../internal/platform/env.ts"
import { nowOf } from "../internal/time/time.ts"
import type { Outcome } from "./Event.ts"
import { type Hub, redacted, type HealthSource } from "./hub.ts"

export interface Observed {
  readonly name: string
  readonly whenResult?: AnyPredicate | undefined
  readonly source?: HealthSource | undefined
}

interface ObservedCall {
  readonly key?: string | undefined
  readonly ledger?: Ledger | undefined
}

const outcomeOf = (
  exit: AnyExit,
  error: unknown,
  fiber: AnyFiber,
  { whenResult }: Observed,
  ledger?: Ledger
): Outcome => {
  if (Exit.isSuccess(exit)) return whenResult && ledger?.find(whenResult, exit.value)?.isBad ? "failure" : "success"
  if (Cause.hasInterruptsOnly(exit.cause)) return (stopOf(fiber)?.timeoutMs ?? 0) > 0 ? "timeout" : "interrupted"
  return isRejection(error) ? "rejected" : isTimeout(error) ? "timeout" : "failure"
}

const reported = <A, E, R>(
  self: Effect.Effect<A, E, R>,
  fiber: AnyFiber,
  hub: Hub,
  policy: Observed,
  { key, ledger }: ObservedCall,
  attempt?: number
): Effect.Effect<A, E, R> => {
  const start = nowOf(fiber)
  const { name, whenResult } = policy
  // The answer is remembered for the stage that owns the predicate, which also raises its defect.
  const judged =
    attempt === undefined || whenResult === undefined
      ? self
      : Effect.tap(self, (result) =>
          result === STREAM_ENDED ? Effect.void : Effect.exit(ledger!.ask(whenResult, result).awaited(fiber))
        )
  return Effect.onExitPrimitive(judged, (exit) => {
    const own = errorOf(exit)
    const outcome = outcomeOf(exit, own, fiber, policy, ledger)
    const error = own === undefined ? own : redacted(own)
    const durationMs = nowOf(fiber) - start
    if (attempt === undefined)
      hub.deliver(fiber, { _tag: "CallEnded", name, key, outcome, durationMs, error }, policy.source)
    else hub.deliver(fiber, { _tag: "AttemptEnded", name, key, attempt, outcome, durationMs, error })
    return undefined
  })
}

/** Reports `self` as a whole call, or as the given attempt of one: an event at its end, and a span if traces are on. */
export const observe: typeof reported = (self, fiber, hub, policy, call, attempt) => {
  const span = hub.spanner
  if (span === undefined) return reported(self, fiber, hub, policy, call, attempt)
  return span(
    Effect.withFiber((inner) => reported(self, inner, hub, policy, call, attempt)),
    policy.name,
    attempt
  )
}
