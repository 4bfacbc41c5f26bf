/** The stages of a spec agree with each other. Most of these checks need the events. */
import { TimeoutError, When } from "../../../src/index.ts"
import type { Spec } from "../history.ts"
import type { Log } from "../log.ts"
import type { Moment } from "../world.ts"
import { type Check, isBefore, isEarly, keysOf, show } from "./check.ts"

/** A quantile is trusted from this many answers. */
const LEAST_ANSWERS = 20

/** The least time that a try runs before its hedge. A median hedge may wait any longer. */
const leastDelay = (log: Log, { delay, initialDelay = Infinity }: Spec, moment: Moment): number => {
  if (typeof delay === "number") return delay
  if (log.ever("chaos", "result")) return 0
  // Any of these may have been an answer, and half of the answers are within the median.
  const times = log.tries
    .flatMap(({ end, firstItem, start, work }) => {
      const answer = firstItem ?? (end?.failed === false ? end : undefined)
      // The time in our own queues is left out, and so may be that of a nested call.
      return answer && isBefore(answer, moment) ? (work.nested ? (work.ms ?? 0) : answer.at - start.at) : []
    })
    .sort((a, b) => a - b)
  return Math.min(initialDelay, times.length < LEAST_ANSWERS ? Infinity : times[LEAST_ANSWERS / 2 - 1]!)
}

export const agreement: Record<string, Check> = {
  *"a rejection after a failed try has its error as cause"(log) {
    for (const { end, id, tries } of log.calls) {
      const errors = tries.flatMap((each) =>
        each.end?.failed && isBefore(each.end, each.aborted) && isBefore(each.end, end) ? [each.end.value] : []
      )
      if (!end || !When.rejected(end.value) || errors.includes(end.value) || !errors.some((error) => error.from))
        continue
      const { cause } = end.value as any
      const isLaterFailure =
        cause instanceof TimeoutError ||
        cause?.kind === "chaos" ||
        tries.some((each) => cause?.kind === "bad" && each.end?.value === cause)
      if (!errors.includes(cause) && !isLaterFailure)
        yield `call ${id} got ${show(end.value)} with the cause ${show(cause)}`
    }
  },

  *"no hedge starts before the try has run for its delay"(log) {
    const hedge = log.steady("hedge")
    if (!hedge) return
    for (const call of log.calls) {
      // A failure starts a hedge at once, and chaos stands for the dependency.
      const tags = ["HedgeStarted", "AttemptEnded", "Rejected", "ChaosInjected"]
      const first = log.events.find((each) => each.call === call && tags.includes(each.event._tag))
      // A hedge to another key has queues of its own, so the time in those of the first try counts too.
      const sent = keysOf(call).length > 1 ? call.start.at : (call.tries[0]?.start.at ?? Infinity)
      if (first?.event._tag !== "HedgeStarted" || isBefore(call.tries[0]?.end, first)) continue
      const delay = leastDelay(log, hedge, first)
      if (delay > 0 && isEarly(first, sent + delay - log.stalledMs))
        yield `call ${call.id} hedged at ${first.at}, and sent its first try at ${sent}`
    }
  }
}
