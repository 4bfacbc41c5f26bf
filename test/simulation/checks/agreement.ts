/** The stages of a spec agree with each other. Most of these checks need the events. */
import { TimeoutError, When } from "../../../src/index.ts"
import { type Check, isBefore, isEarly, show } from "./check.ts"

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

  *"no hedge starts while the try waits in our own queue"(log) {
    const delay = log.steady("hedge")?.delay
    if (typeof delay !== "number" || delay === 0) return
    for (const call of log.calls) {
      // A failure starts a hedge at once, and chaos stands for the dependency.
      const tags = ["HedgeStarted", "AttemptEnded", "Rejected", "ChaosInjected"]
      const first = log.events.find((each) => each.call === call && tags.includes(each.event._tag))
      const sent = call.tries[0]?.start.at ?? Infinity
      if (isBefore(call.tries[0]?.end, first)) continue
      if (first?.event._tag === "HedgeStarted" && isEarly(first, sent + delay - log.stalledMs))
        yield `call ${call.id} hedged at ${first.at}, and sent its first try at ${sent}`
    }
  }
}
