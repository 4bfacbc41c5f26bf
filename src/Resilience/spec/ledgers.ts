import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { detached } from "../../internal/call/detached.ts"
import { Ledger } from "../../internal/call/ledger.ts"
import type { Judge } from "../../internal/call/outcome.ts"
import { reporter } from "../../internal/call/report.ts"
import { toEffect } from "../../internal/call/thenable.ts"
import type { Env } from "../../internal/platform/env.ts"
import { spawn } from "../../internal/platform/fibers.ts"
import type { Plan } from "./plan.ts"

const PREDICATES = ["when", "whenResult", "unless", "keepError", "keepResult"]

/** Makes each call's ledger. Undefined for a plan that needs none, since it has no predicate and no `onDiscard`. */
export const ledgersFor = ({ spec, steps }: Plan, name: string): ((env: Env) => Ledger) | undefined => {
  const { onDiscard } = spec
  // A fallback's `whenResult` chooses what to replace, and a cache's what to keep. Neither speaks of failure.
  const judges = steps.flatMap(
    ({ options, stage, whenResult }) => (stage.wraps === "admission" ? (options as Judge).whenResult : whenResult) ?? []
  )
  const isJudged = steps.some(({ options }) =>
    PREDICATES.some((option) => (options as Record<string, unknown>)[option] !== undefined)
  )
  if (onDiscard === undefined) return isJudged ? () => new Ledger(judges) : undefined
  const report = reporter(`The onDiscard of policy "${name}" failed`)
  return (caller) => {
    const env = detached(caller)
    return new Ledger(judges, (result) => {
      spawn(
        env.context,
        Effect.suspend(() => toEffect(onDiscard(result)))
      ).addObserver((exit) => Exit.isFailure(exit) && report(env, Cause.squash(exit.cause)))
    })
  }
}
