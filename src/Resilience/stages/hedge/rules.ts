/** Hedging's decisions. */
import * as Exit from "effect/Exit"
import { chooses, failureOf, isRejection, type Judge } from "../../../internal/call/outcome.ts"
import { Quantiles } from "../../../internal/collections/quantiles.ts"
import type { Call } from "../../policy.ts"

/** A quantile of fewer latencies than this is not trusted. */
const MIN_SAMPLES = 20
/** Reading a quantile walks the histogram, so one reading serves this many further calls. */
const REUSES = 16

/** Recent latencies, and the delay that a quantile of them gives. */
export class Latencies extends Quantiles {
  private known: { readonly quantile: string; readonly millis: number; uses: number } | undefined

  /** `quantile` is text such as "p95". */
  delay(quantile: string, initialDelay: number = Infinity): number {
    if (this.count < MIN_SAMPLES) return initialDelay
    if (this.known?.quantile !== quantile || ++this.known.uses > REUSES)
      this.known = { quantile, millis: this.at(Number(quantile.slice(1)) / 100), uses: 0 }
    return this.known.millis
  }
}

/** Whether a try's outcome ends the call. A defect does. A rejection of ours never does. */
export const isAnswer = (exit: Exit.Exit<unknown, unknown>, { when, whenResult }: Judge): boolean => {
  if (Exit.isSuccess(exit)) return !chooses(whenResult, exit.value)
  const failure = failureOf(exit.cause)
  return failure === undefined || (!isRejection(failure.error) && when !== undefined && !when(failure.error))
}

type Repeating = Pick<Call, "mayRepeat" | "route">

/** Whether a further try may start after `delay`, while others are still running. */
export const mayOverlap = (call: Repeating, delay: number, timeLeft: number): boolean =>
  call.mayRepeat === undefined && delay < timeLeft

/** Whether a further try may follow an outcome that is no answer. A wait that one endpoint asks for binds no other. */
export const mayFollow = (call: Repeating, outcome: unknown, hint: number | undefined): boolean => {
  if (call.mayRepeat?.(outcome) === false) return false
  return call.route !== undefined || (hint ?? 0) === 0
}
