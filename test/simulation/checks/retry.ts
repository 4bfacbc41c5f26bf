/** Which outcomes are tried again, how often and how soon. */
import type { Spec } from "../history.ts"
import { type Call, type Log, RETRY_AFTER_MS, type Try } from "../log.ts"
import { type Check, eventsOf, isBefore, isEarly, show, toldTries } from "./check.ts"

const retriesIn = ({ retry }: Spec): number => (retry ? (retry.retries ?? retry.backoff?.delays?.length ?? 3) : 0)

/** Each try that gave an outcome of its own in time, with the try after it. With hedges, that need not be a retry. */
const outcomesOf = (log: Log) =>
  (log.ever("hedge") ? [] : toldTries(log)).flatMap((attempt) => {
    const { aborted, call, end, id, key } = attempt
    const next = call.tries[call.tries.indexOf(attempt) + 1]
    return end?.value?.from === id && isBefore(end, aborted) ? { call, end, id, key, next } : []
  })

/** Whether the try was a stream that gave items for 5 s. */
const ranWell = ({ end, firstItem }: Try) => firstItem && end && end.at - firstItem.at >= 5000

const isOrCauses = (error: unknown, outcome: any): boolean =>
  outcome !== undefined && (outcome === error || isOrCauses(error, outcome.cause))

const isInside = (call: Call | undefined, attempt: Try): boolean =>
  call?.parent !== undefined && (call.parent === attempt || isInside(call.parent.call, attempt))

/** Whether the try failed with an error on which the retry of a call inside it had given up. */
const wasExhausted = (log: Log, attempt: Try) =>
  eventsOf(log, "RetryGaveUp").some(
    (each) =>
      isInside(each.call, attempt) && isBefore(each, attempt.end) && isOrCauses(each.event.error, attempt.end?.value)
  )

export const retry: Record<string, Check> = {
  *"a call makes no more tries than allowed"(log) {
    const triesIn = (spec: Spec) => (1 + retriesIn(spec)) * (spec.hedge ? 1 + (spec.hedge.hedges ?? 1) : 1)
    const most = Math.max(...log.specs.map(triesIn))
    for (const { id, tries } of log.calls) {
      // A resumed stream counts afresh after a good run.
      if (tries.length > most && !tries.some(ranWell)) yield `call ${id} made ${tries.length} tries of ${most}`
    }
  },

  *"a retry repeats only what its predicates choose"(log) {
    const options = log.steady("retry")
    if (!options || log.stalledMs > 0 || log.ever("chaos")) return
    for (const { end, id, next } of outcomesOf(log)) {
      const isLeftOut = { ok: true, bad: !options.whenResult, notFound: options.when ?? options.unless }
      if (next && isLeftOut[end.value.kind as "ok"]) yield `try ${id} was repeated after ${show(end.value)}`
    }
  },

  *"a retry gives up only for a reason"(log) {
    const options = log.steady("retry")
    if (!options || !log.history.listens) return
    const gaveUp = eventsOf(log, "RetryGaveUp")
    for (const { call, end, id, next } of outcomesOf(log)) {
      const isChosen = end.value.kind === "down" || (end.value.kind === "bad" && options.whenResult)
      if (next || !isChosen || call.plan.stream || call.end?.value !== end.value) continue
      if (!gaveUp.some((each) => each.call === call)) yield `try ${id} was not repeated after ${show(end.value)}`
    }
  },

  *"a retry with skipExhausted repeats nothing that a retry inside has given up on"(log) {
    if (!log.steady("retry")?.skipExhausted || log.ever("hedge")) return
    for (const { call, event } of eventsOf(log, "RetryScheduled")) {
      const last = call?.tries.find(({ end }) => end?.failed && end.value === event.error)
      // The call may move on to a key that it has not tried.
      const tried = call?.tries.slice(0, call.tries.indexOf(last!) + 1).map(({ key }) => key)
      if (call?.options.keys?.some((key) => !tried!.includes(key))) continue
      if (last && wasExhausted(log, last)) yield `try ${last.id} was repeated after ${show(event.error)}`
    }
  },

  *"a retry has tries left over only if skipExhausted applies"(log) {
    const options = log.steady("retry")
    // A list of delays can run out first. A call that shares a run gets an error that another call has given up on.
    if (!options || options.backoff?.delays || log.ever("cache") || log.ever("singleFlight")) return
    for (const { call, event } of eventsOf(log, "RetryGaveUp")) {
      if (!call || event.reason !== "exhausted" || event.attempts > retriesIn(log.specs[0]!)) continue
      if (!options.skipExhausted || !call.tries.some((attempt) => wasExhausted(log, attempt)))
        yield `call ${call.id} gave up after ${event.attempts} tries`
    }
  },

  *"a retry waits as long as it was asked to"(log) {
    for (const { call, end, key } of outcomesOf(log)) {
      // The wait binds only the key that asked for it.
      const next = call.tries.find((each) => each.key === key && isBefore(end, each.start))
      if (next && end.value.kind === "busy" && isEarly(next.start, end.at + RETRY_AFTER_MS))
        yield `try ${next.id} came ${next.start.at - end.at} ms after "busy"`
    }
  },

  *"a backoff with jitter spreads those who were asked to wait"(log) {
    const options = log.steady("retry")
    // The default backoff is the one with jitter. A deadline may leave no room for it.
    const hasDeadline = log.ever("totalTimeout") || log.calls.some((call) => call.parent ?? call.options.totalTimeout)
    if (!options || options.backoff || hasDeadline) return
    for (const { call, event } of eventsOf(log, "RetryScheduled")) {
      if ((event.error as any)?.kind === "busy" && event.delayMs === RETRY_AFTER_MS)
        yield `call ${call?.id} waits exactly as long as asked`
    }
  },

  *"a resumed stream counts its tries afresh after a good run"(log) {
    if (!log.steady("retry") || retriesIn(log.specs[0]!) === 0 || log.ever("hedge")) return
    for (const { call, event } of eventsOf(log, "RetryGaveUp")) {
      const last = call?.tries.at(-1)
      if (last && event.reason === "exhausted" && event.error === last.end?.value && ranWell(last))
        yield `call ${call!.id} ran out of tries after a good run`
    }
  }
}
