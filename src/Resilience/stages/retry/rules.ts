/** Retry's decisions. */
import * as Schedule from "effect/Schedule"
import { DeadlockError } from "../../../internal/call/deadlocks.ts"
import type { Try } from "../../../internal/call/frame.ts"
import { DEFAULT_MAX_RETRY_AFTER } from "../../../internal/options/duration.ts"
import { isRejection, isTimeout, ownTimeouts } from "../../../internal/call/outcome.ts"
import type { Curve } from "../../../Schedule/curves.ts"
import type { RetrySettings } from "./options.ts"

const DEFAULT_RETRIES = 3

export const retriesOf = ({ backoff, retries }: RetrySettings): number => {
  if (retries !== undefined || backoff === undefined) return retries ?? DEFAULT_RETRIES
  return Schedule.isSchedule(backoff)
    ? Infinity
    : ((backoff as Curve).retries ?? (backoff as Curve).delays?.length ?? DEFAULT_RETRIES)
}

/** Retrying these only adds to the load that caused them, or can never succeed. */
export const isFinalRejection = (error: unknown): boolean => {
  if (!isRejection(error)) return error instanceof DeadlockError
  const { _tag, reason } = error as { readonly _tag: string; readonly reason: string }
  return (
    _tag === "CircuitOpenError" ||
    _tag === "BulkheadFullError" ||
    _tag === "ThrottledError" ||
    reason === "cost-too-high"
  )
}

/** A stream that has run this long after its first item starts its count and its backoff afresh. */
const GOOD_RUN_MS = 5000

/** The silence that ends in an idle timeout is no part of a good run. */
export const isGoodRun = (ranMs: number, error: unknown): boolean =>
  ranMs - (ownTimeouts.get(error as object)?.duration ?? 0) >= GOOD_RUN_MS

/** The try after `last`, which has failed with `outcome`. `error` is undefined if the outcome is a result. */
export const tryAfter = (last: Try, outcome: unknown, error: unknown): Try => {
  // Timeouts and rejections name an earlier error as their cause. If they named each other, the chain would grow without end.
  const hasCause = isTimeout(error) || (isRejection(error) && last.lastFailure !== undefined)
  return {
    number: last.number + 1,
    earlierError: error === undefined || hasCause ? last.earlierError : error,
    lastFailure: isRejection(error) ? last.lastFailure : outcome
  }
}

export type GiveUpReason = "exhausted" | "deadline" | "retry-after" | "budget"

/** Asked before the backoff is stepped. `hint` is the wait that the outcome asks for. */
export const reasonToGiveUp = (attempts: number, hint: number, settings: RetrySettings): GiveUpReason | undefined => {
  if (attempts > retriesOf(settings)) return "exhausted"
  return hint > (settings.maxRetryAfter ?? DEFAULT_MAX_RETRY_AFTER) ? "retry-after" : undefined
}

/** Callers that were all asked to wait come back within this share of that wait after it. */
const HINT_SPREAD = 0.25

/**
 * The wait before the next try; undefined if no time would be left for that try. `draw`, from 0 to 1, is given if the
 * backoff has jitter.
 */
export const delayBefore = (
  backoffMs: number,
  hint: number,
  timeLeft: number,
  draw: number = 0
): number | undefined => {
  if (Math.max(backoffMs, hint) >= timeLeft) return undefined
  return Math.max(backoffMs, hint + draw * Math.min(HINT_SPREAD * hint, (timeLeft - hint) / 2))
}

const MAX_ERRORS = 100

/** Keeps the first error and the latest ones. */
export const collect = (errors: Array<unknown>, error: unknown): void => {
  if (errors.push(error) > MAX_ERRORS) errors.splice(1, 1)
}
