/** Hedging's decisions. */
import * as Exit from "effect/Exit"
import { chooses, failureOf, isRejection, type Judge } from "../../../internal/call/outcome.ts"
import { Quantiles } from "../../../internal/collections/quantiles.ts"
import type { Call } from "../../policy.ts"

/** A quantile of fewer latencies than this is not trusted. */
const MIN_SAMPLES = 20
/** Reading a quantile walks the histogram, so one reading serves this many further calls. */
const REUSES = 16

/** The share of first tries that a hedge beat is a mean over this many calls, and the share of late answers over this many. */
const BEATEN_MEMORY = 500
const LATE_MEMORY = 8
/** However many first tries are beaten, this share of the quantile's tail is left for those that answer. */
const LEAST_TAIL = 1 / 3
/** The dependency is slow for all once the share of late answers is this far above what the quantile expects. */
const LATE_EXCESS = 0.15

/** The share of hedges that won is a mean over this many. Below this share, they cost more than they save. */
const WON_MEMORY = 20
const LEAST_WON = 0.5

/** A try that has run for this many delays gets its hedge in any case. */
const LONGEST_PAUSE = 4

const levelOf = (quantile: string): number => Number(quantile.slice(1)) / 100

/** How long the tries that answered have lately taken, and the delay that a quantile of them gives. */
export class Latencies extends Quantiles {
  private known: { readonly quantile: string; readonly millis: number; uses: number } | undefined
  private beaten = 0
  private late = 0
  private won = 1

  /**
   * Notes the answering try's own time. Counted from the first try, an answer by a hedge would hold the delay, which
   * would then raise itself.
   */
  answered(millis: number, isHedge: boolean, wasHedged: boolean): void {
    this.add(millis)
    if (wasHedged) this.won += (Number(isHedge) - this.won) / WON_MEMORY
    this.beaten += (Number(isHedge) - this.beaten) / Math.min(this.count, BEATEN_MEMORY)
    this.late += (Number(millis > (this.known?.millis ?? Infinity)) - this.late) / LATE_MEMORY
  }

  /** `quantile` is text such as "p95". First tries that were beaten are missing from the latencies, and belong to the tail. */
  delay(quantile: string, initialDelay: number = Infinity): number {
    if (this.count < MIN_SAMPLES) return initialDelay
    if (this.known?.quantile !== quantile || ++this.known.uses > REUSES) {
      const tail = 1 - levelOf(quantile)
      this.known = { quantile, millis: this.at(1 - Math.max(LEAST_TAIL * tail, tail - this.beaten)), uses: 0 }
    }
    return this.known.millis
  }

  /**
   * How much longer a try that has run for `ran` goes without a hedge. While answers are late in general, as behind a
   * queue, a hedge would be late too and would lengthen that queue. While most hedges lose, they wait twice as long.
   */
  restOf(delay: number, ran: number): number {
    const { known, late, won } = this
    const isSlowForAll = known !== undefined && late > 1 - levelOf(known.quantile) + LATE_EXCESS
    const wait = delay * (isSlowForAll ? LONGEST_PAUSE : won < LEAST_WON ? 2 : 1)
    // The pause may end at any time, so it is looked at again after each delay.
    return Math.min(wait - ran, delay)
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
