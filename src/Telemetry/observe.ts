import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { stopOf } from "../internal/call/frame.ts"
import type { Ledger } from "../internal/call/ledger.ts"
import { errorOf, isRejection, isTimeout, STREAM_ENDED } from "../internal/call/outcome.ts"
import type { AnyPredicate } from "../internal/call/predicates.ts"
import { type AnyExit, type AnyFiber, retain } from "../internal/platform/env.ts"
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

const outcomeOf = (exit: AnyExit, error: unknown, fiber: AnyFiber): Outcome => {
  if (Exit.isSuccess(exit)) return "success"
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
  return Effect.onExitPrimitive(self, (exit) => {
    const own = errorOf(exit)
    const error = own === undefined ? own : redacted(own)
    const durationMs = nowOf(fiber) - start
    const env = retain(fiber)
    const deliver = (outcome: Outcome): void =>
      attempt === undefined
        ? hub.deliver(env, { _tag: "CallEnded", name, key, outcome, durationMs, error }, policy.source)
        : hub.deliver(env, { _tag: "AttemptEnded", name, key, attempt, outcome, durationMs, error })
    if (whenResult === undefined || Exit.isFailure(exit) || exit.value === STREAM_ENDED)
      deliver(outcomeOf(exit, own, fiber))
    else if (attempt === undefined) deliver(ledger?.find(whenResult, exit.value)?.isBad ? "failure" : "success")
    else {
      // The stage that owns the predicate awaits the answer, and raises its defect.
      const answer = ledger!.ask(whenResult, exit.value)
      answer.whenKnown(() => deliver(answer.isBad ? "failure" : "success"))
    }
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
