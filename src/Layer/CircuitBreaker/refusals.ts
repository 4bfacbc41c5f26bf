/** A server that sheds load is alive. Under the default trip rule, its refusals do not count while it serves other calls. */
import * as Exit from "effect/Exit"
import type { Ledger } from "../../internal/call/ledger.ts"
import { failureOf, type Judge } from "../../internal/call/outcome.ts"
import { checked } from "../../internal/call/predicates.ts"
import { DEFAULT_MAX_RETRY_AFTER, retryAfterOf } from "../../internal/options/duration.ts"
import type { AnyExit } from "../../internal/platform/env.ts"

export interface RefusalRules {
  readonly retryAfter?: ((outcome: unknown) => unknown) | undefined
  /** The spec's stages whose own predicates choose refusals. */
  readonly refusers?: ReadonlyArray<Judge & { readonly stage: string }> | undefined
}

/** How long a failure asks us to wait, if it is a refusal. That is 0 if it names no time. */
export const refusalWait = (exit: AnyExit, rules: RefusalRules, ledger: Ledger | undefined): number | undefined => {
  const outcome = Exit.isSuccess(exit) ? { error: exit.value } : failureOf(exit.cause)
  if (outcome === undefined) return undefined
  const option = Exit.isSuccess(exit) ? "whenResult" : "when"
  const isChosen = (): boolean | undefined =>
    rules.refusers?.some((judge) => checked(judge[option], `${judge.stage}.${option}`, ledger)?.(outcome.error))
  return retryAfterOf(outcome.error, rules.retryAfter) ?? (isChosen() === true ? 0 : undefined)
}

/** Refusals come back before answers do, so an answer gets at least this long. */
const LEAST_ANSWER_MS = 1000

/** Whether one circuit's dependency still serves calls. */
export class Liveness {
  /** The calls that a closed circuit has let through, and that have not ended. */
  running = 0
  /** How long the latest call took that was served. */
  private latency: number | undefined
  /** When the first refusal since that call came. */
  private refusingSince: number | undefined
  private wasDown = false

  /** Notes a call that was served. True if refusals have been counted since the one before. */
  served(latency: number): boolean {
    const { wasDown } = this
    this.latency = latency
    this.refusingSince = undefined
    this.wasDown = false
    return wasDown
  }

  /** Notes a refusal that asks to wait this long. False once nothing has been served for longer. */
  excuses(now: number, wait: number): boolean {
    const silence = now - (this.refusingSince ??= now)
    // Unless it names a wait, a dependency that has never served a call is excused only while one may be about to be.
    if (this.latency === undefined && wait === 0 && this.running === 0) return false
    const isAlive = silence <= Math.min(wait, DEFAULT_MAX_RETRY_AFTER) + Math.max(LEAST_ANSWER_MS, this.latency ?? 0)
    this.wasDown ||= !isAlive
    return isAlive
  }
}
