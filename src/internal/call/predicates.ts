/** Asks users' predicates, which may throw, or give a promise or an Effect. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { invalid, isInvalid } from "../options/invalid.ts"
import type { AnyFiber } from "../platform/env.ts"
import { asPromise, isThenable, toEffect } from "./thenable.ts"
import { ownWait } from "./waits.ts"

export type AnyPredicate = (outcome: never) => unknown

/** A tagged error is an Effect too, and `(error) => error.cause` is a predicate that answers at once. */
const isPending = (given: unknown): boolean =>
  isThenable(given) || (Effect.isEffect(given) && !(given instanceof Error))

const AT_ONCE = "true or false at once, not a promise or an Effect. Only retry.when and retry.whenResult are awaited"

/** Whether `error` says that a predicate gave a promise or an Effect to a stage that cannot wait. */
export const isLateAnswer = (error: unknown): boolean => isInvalid(error) && error.allowed === AT_ONCE

const ignore = (): void => {}

/** What one predicate has said of one outcome. */
export class Answer {
  readonly predicate: AnyPredicate
  readonly outcome: unknown
  /** The promise or Effect that the predicate gave, if it gave one. */
  private readonly pending: unknown
  /** Undefined while a promise or an Effect has not been awaited. */
  private verdict: Exit.Exit<boolean> | undefined
  private listeners: Array<() => void> | undefined

  constructor(predicate: AnyPredicate, outcome: unknown) {
    this.predicate = predicate
    this.outcome = outcome
    try {
      const given = predicate(outcome as never)
      if (!isPending(given)) this.verdict = Exit.succeed(Boolean(given))
      else this.pending = isThenable(given) ? asPromise(given) : given
      // The promise may never be awaited, and its rejection must not end the process.
      if (this.pending instanceof Promise) this.pending.catch(ignore)
    } catch (error) {
      this.verdict = Exit.die(error)
    }
  }

  /** Whether the predicate has chosen the outcome, or failed on it. */
  get isBad(): boolean {
    return this.verdict !== undefined && (Exit.isFailure(this.verdict) || this.verdict.value)
  }

  /** Calls `listener` once the verdict is in, or nobody will wait for it. */
  whenKnown(listener: () => void): void {
    if (this.verdict === undefined) (this.listeners ??= []).push(listener)
    else listener()
  }

  close(): void {
    this.listeners?.splice(0).forEach((listener) => listener())
  }

  /** For a stage that cannot wait. It throws what the predicate threw. `path` names the option. */
  now(path: string): boolean {
    if (this.pending !== undefined) throw invalid(path, this.predicate, AT_ONCE)
    if (Exit.isSuccess(this.verdict!)) return this.verdict.value
    throw Cause.squash(this.verdict!.cause)
  }

  /** A predicate that throws, rejects or fails is a defect. */
  awaited(fiber: AnyFiber): Effect.Effect<boolean> {
    if (this.verdict !== undefined) return this.verdict
    const settled = Effect.onExitPrimitive(Effect.orDie(Effect.map(toEffect(this.pending), Boolean)), (exit) => {
      if (!Exit.hasInterrupts(exit)) this.verdict = exit
      this.close()
      return undefined
    })
    return ownWait(fiber, settled)
  }
}

/** Remembers answers, so that a predicate is asked once for each outcome. */
export interface Answers {
  ask(predicate: AnyPredicate, outcome: unknown): Answer
}

export const answerOf = (predicate: AnyPredicate, outcome: unknown, answers: Answers | undefined): Answer =>
  answers?.ask(predicate, outcome) ?? new Answer(predicate, outcome)

/** `predicate`, remembered in `answers`, and with a clear error if it gives a promise or an Effect. */
export const checked = (
  predicate: AnyPredicate | undefined,
  path: string,
  answers?: Answers
): ((outcome: unknown) => boolean) | undefined =>
  predicate && ((outcome) => answerOf(predicate, outcome, answers).now(path))

interface AnyJudge {
  readonly when?: AnyPredicate | undefined
  readonly whenResult?: AnyPredicate | undefined
}

/** A stage's options, with `when` and `whenResult` checked. */
export const judging = <Options>(stage: string, options: Options, answers: Answers | undefined): Options => {
  const { when, whenResult } = options as AnyJudge
  if (when === undefined && whenResult === undefined) return options
  return {
    ...options,
    when: checked(when, `${stage}.when`, answers),
    whenResult: checked(whenResult, `${stage}.whenResult`, answers)
  }
}
