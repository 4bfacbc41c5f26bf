/** Retry's decisions. */
import * as Schedule from "effect/Schedule"
import { DEFAULT_MAX_RETRY_AFTER } from "../../../internal/options/duration.ts"
import { isRejection } from "../../../internal/call/outcome.ts"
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
  if (!isRejection(error)) return false
  const { _tag, reason } = error as { readonly _tag: string; readonly reason: string }
  return (
    _tag === "CircuitOpenError" ||
    _tag === "BulkheadFullError" ||
    _tag === "ThrottledError" ||
    reason === "cost-too-high"
  )
}

export const isRetried = (error: unknown, { unless, when }: RetrySettings): boolean =>
  (when === undefined ? !isFinalRejection(error) : when(error)) && !unless?.(error)

export type GiveUpReason = "exhausted" | "deadline" | "retry-after" | "budget"

/** Asked before the backoff is stepped. `hint` is the wait that the outcome asks for. */
export const reasonToGiveUp = (attempts: number, hint: number, settings: RetrySettings): GiveUpReason | undefined => {
  if (attempts > retriesOf(settings)) return "exhausted"
  return hint > (settings.maxRetryAfter ?? DEFAULT_MAX_RETRY_AFTER) ? "retry-after" : undefined
}

/** The wait before the next try; undefined if no time would be left for that try. */
export const delayBefore = (backoffMs: number, hint: number, timeLeft: number): number | undefined => {
  const delay = Math.max(backoffMs, hint)
  return delay < timeLeft ? delay : undefined
}

const MAX_ERRORS = 100

/** Keeps the first error and the latest ones. */
export const collect = (errors: Array<unknown>, error: unknown): void => {
  if (errors.push(error) > MAX_ERRORS) errors.splice(1, 1)
}
