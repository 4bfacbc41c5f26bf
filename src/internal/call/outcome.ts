import * as Cause from "effect/Cause"
import * as Exit from "effect/Exit"
import { predicate } from "../options/options.ts"
import type { Env } from "../platform/env.ts"
import { RejectionId } from "../text/errorClasses.ts"
import { stopOf } from "./frame.ts"

/** Which outcomes count as failures. */
export interface Judge<in A = unknown, in E = unknown> {
  /** Chooses the errors that count. By default all do. */
  readonly when?: ((error: E) => boolean) | undefined
  /** Chooses results that count as failures, such as a 503 response. By default none does. */
  readonly whenResult?: ((result: A) => boolean) | undefined
}

/** The result of a stream's try, whose items have gone to the reader. */
export const STREAM_ENDED = Symbol("effect-resilience/StreamEnded")

/** Whether `whenResult` chooses a result. A stream has none to judge. */
export const chooses = <A>(whenResult: Judge<A>["whenResult"], result: A): boolean =>
  whenResult !== undefined && result !== STREAM_ENDED && Boolean(whenResult(result))

export const judgeFields = { when: predicate, whenResult: predicate }

export const isRejection = (error: unknown): boolean =>
  typeof error === "object" && error !== null && RejectionId in error

/** The typed failure in `cause`, unless it holds a defect or nothing but interruptions. */
export const failureOf = <E>(cause: Cause.Cause<E>): Cause.Fail<E> | undefined =>
  Cause.hasDies(cause) ? undefined : cause.reasons.find(Cause.isFailReason)

/** The result, or the typed failure. */
export const answerIn = (exit: Exit.Exit<unknown, unknown>): unknown =>
  Exit.isSuccess(exit) ? exit.value : failureOf(exit.cause)?.error

export const errorOf = (exit: Exit.Exit<unknown, unknown>): unknown =>
  Exit.isSuccess(exit) || Cause.hasInterruptsOnly(exit.cause) ? undefined : Cause.squash(exit.cause)

/** For each of our own `TimeoutError`s: the timeout's length, and how much of that went to our own waits. After a stall, that is Infinity. */
export const ownTimeouts = new WeakMap<object, { readonly duration: number; readonly waited: number }>()

// The name also matches the DOMException of `AbortSignal.timeout`.
export const isTimeout = (error: unknown): error is object =>
  typeof error === "object" && error !== null && (error as { readonly name?: unknown }).name === "TimeoutError"

const isStalled = (error: unknown): boolean => isTimeout(error) && ownTimeouts.get(error)?.waited === Infinity

export type Verdict = "success" | "failure" | "timeout" | "ignored"

/** What an outcome says of the dependency, for a call that ran `ran` ms. Throws if a predicate does. */
export const verdictOf = <A, E>(
  exit: Exit.Exit<A, E>,
  judge: Judge<A, E> & { readonly otherErrors?: "ignore" | "success" | undefined },
  env: Env,
  ran: number
): Verdict => {
  if (Exit.isSuccess(exit)) return chooses(judge.whenResult, exit.value) ? "failure" : "success"
  if (Cause.hasDies(exit.cause)) return "failure"
  const failure = failureOf(exit.cause)
  if (failure === undefined) {
    const { reason, timeoutMs = 0 } = stopOf(env) ?? {}
    return timeoutMs > 0 && ran >= timeoutMs / 2 && !isStalled(reason) ? "timeout" : "ignored"
  }
  const error = failure.error
  if (isRejection(error) || isStalled(error)) return "ignored"
  if (judge.when !== undefined && !judge.when(error)) return judge.otherErrors === "success" ? "success" : "ignored"
  if (!isTimeout(error)) return "failure"
  const own = ownTimeouts.get(error)
  return own !== undefined && own.waited > own.duration / 2 ? "ignored" : "timeout"
}

/** What a call failed with: its error, or the reason why it was stopped. Undefined for a result. */
export const failureIn = (exit: Exit.Exit<unknown, unknown>, env: Env): unknown =>
  Exit.isFailure(exit) && Cause.hasInterruptsOnly(exit.cause) ? stopOf(env)?.reason : errorOf(exit)

/** What a call gave, or else what it failed with. */
export const outcomeIn = (exit: Exit.Exit<unknown, unknown>, env: Env): unknown =>
  Exit.isSuccess(exit) ? exit.value : failureIn(exit, env)
