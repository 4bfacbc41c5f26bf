/** The stages of a spec agree with each other. Most of these checks need the events. */
import { TimeoutError, When } from "../../../src/index.ts"
import { CACHE_KEY } from "../controls.ts"
import type { Call, Log } from "../log.ts"
import type { Moment } from "../world.ts"
import { type Check, isBefore, isEarly, isLate, mayShare, show, tryBehind } from "./check.ts"

/** The event that opened or isolated the call's circuit, if that is still its state at `moment`. */
const openingBefore = (log: Log, { options, replica }: Call, moment: Moment) => {
  const breaker = log.steady("circuitBreaker")
  if (!breaker || breaker.mode === "observe") return undefined
  const change = log.events.findLast(
    (each) =>
      each.event._tag.startsWith("Circuit") &&
      each.replica === replica &&
      each.event.key === options.key &&
      isBefore(each, moment)
  )
  if (change?.event._tag === "CircuitIsolated") return { at: change.at, until: Infinity }
  return change?.event._tag === "CircuitOpened"
    ? { at: change.at, until: change.at + change.event.openForMs }
    : undefined
}

/** The calls that the cache answered with an entry, and how. */
const cacheHits = (log: Log) =>
  log.events.flatMap(({ call, event, ...moment }) =>
    event._tag === "CacheRead" && event.result !== "miss" && call?.end
      ? { call, how: event.result, moment, value: call.end.value }
      : []
  )

export const agreement: Record<string, Check> = {
  *"a rejection after a failed try has its error as cause"(log) {
    for (const { end, id, tries } of log.calls) {
      const errors = tries.flatMap((each) =>
        each.end?.failed && isBefore(each.end, each.aborted) && isBefore(each.end, end) ? [each.end.value] : []
      )
      if (!end || !When.rejected(end.value) || errors.includes(end.value) || !errors.some((error) => error.from))
        continue
      const { cause } = end.value as any
      const isLaterFailure = cause instanceof TimeoutError || cause?.kind === "chaos"
      if (!errors.includes(cause) && !isLaterFailure)
        yield `call ${id} got ${show(end.value)} with the cause ${show(cause)}`
    }
  },

  *"a result that the spec calls a failure is not cached"(log) {
    const isJudged = log.steady("retry")?.whenResult ?? log.steady("circuitBreaker")?.whenResult
    if (!isJudged || log.ever("cache", "keepResult")) return
    for (const { call, value } of cacheHits(log))
      if (value?.kind === "bad") yield `call ${call.id} got ${show(value)} from the cache`
  },

  *"the cache serves nothing too old"(log) {
    const cache = log.steady("cache")
    if (!cache) return
    for (const { call, how, moment, value } of cacheHits(log)) {
      const ttl = value instanceof Error ? (cache.errorTtl ?? cache.ttl) : cache.ttl
      const allowed = ttl + (how === "hit" ? 0 : Math.max(cache.staleWhileRevalidate ?? 0, cache.staleIfError ?? 0))
      // A hedge may hold a result for a while before the cache gets it.
      const made = log.ever("hedge") || cache.ttlOf ? undefined : tryBehind(log, value)?.end
      if (made && isLate(log, moment, made.at + allowed))
        yield `call ${call.id} got a ${how} from ${made.at} at ${moment.at}`
    }
    for (const { end, replica, start, step } of log.actions) {
      if (!step.control?.name.startsWith("cache.") || end?.failed !== false) continue
      for (const call of log.calls.filter((each) => each.options.cacheKey === CACHE_KEY && isBefore(end, each.start))) {
        const source = call.end?.failed === false ? tryBehind(log, call.end.value) : undefined
        if ((cache.shared || call.replica === replica) && isBefore(source?.start, start))
          yield `call ${call.id} got a result from before ${step.control.name}`
      }
    }
  },

  *"a predicate is asked once for each outcome"(log) {
    const seen = new Set<string>()
    // A nested call's error is also the outcome of the try around it, and each caller of a run has its own fallback.
    const ofNested = new Set(log.calls.flatMap(({ end, parent }) => (parent ? [end?.value] : [])))
    for (const { about, option } of log.asked) {
      const source = tryBehind(log, about)
      if (!source || source.call.parent || ofNested.has(about) || !/\.(when|unless|keep)/.test(option)) continue
      if (option.startsWith("fallback") && mayShare(log, source.call)) continue
      const question = `${option} was asked twice about try ${source.id}`
      if (seen.has(question)) yield question
      seen.add(question)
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
      if (first?.event._tag === "HedgeStarted" && isEarly(first, sent + delay - log.stalledMs))
        yield `call ${call.id} hedged at ${first.at}, and sent its first try at ${sent}`
    }
  },

  *"no retry sleeps before a circuit that will be open"(log) {
    for (const { call, event, ...moment } of log.events) {
      if (event._tag !== "RetryScheduled" || !call || call.parent || event.delayMs === 0) continue
      const until = openingBefore(log, call, moment)?.until ?? 0
      // An isolation can end at any time.
      if (until < Infinity && moment.at + event.delayMs < until - 1)
        yield `call ${call.id} slept ${event.delayMs} ms at ${moment.at}, with its circuit open until ${until}`
    }
  },

  *"no try is sent through an open circuit"(log) {
    if (log.ever("chaos", "latency")) return
    // A probe's nested calls are let through.
    for (const { call, id, start } of log.tries.filter((each) => !each.call.parent)) {
      const open = openingBefore(log, call, start)
      // A fiber that yields can be admitted just before the circuit opens, and start just after.
      if (!open || (log.history.yieldEvery && !isLate(log, start, open.at))) continue
      if (isEarly(start, open.until))
        yield `try ${id} started at ${start.at}, with its circuit open from ${open.at} to ${open.until}`
    }
  }
}
