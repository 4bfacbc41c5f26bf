/** Loads that are slow, or that go on with no caller. */
import type { Call, Log } from "../log.ts"
import { type Check, eventsOf, isBefore, isEarly, isLate, limitOf, overAt, sourcesOf, toldTries } from "./check.ts"
import { entryFor, fateOf, hitsOf, undisturbed } from "./entries.ts"

/** The least time that a background refresh gets, or a load that has outlasted `softTimeout`. */
const BACKGROUND_MS = 10_000

/** The stages that can delay a load's first try, or refuse it. */
const GATES = ["lock", "retry", "hedge", "throttle", "circuitBreaker", "bulkhead", "rateLimit"]

const pauseAfter = (failures: number) => (failures < 2 ? 0 : Math.min(5000, 250 * 2 ** (failures - 2)))

/** Each call that was served by `staleWhileRevalidate`, with the earlier tries and failed refreshes of its key. */
const staleHitsOf = (log: Log) =>
  hitsOf(log).flatMap(({ call, how, moment }) => {
    if (how !== "stale" || !undisturbed(log, call, moment)) return []
    const sources = sourcesOf(log, call)
    const tries = sources.flatMap((each) => each.tries).filter(({ start }) => isBefore(start, moment))
    const failures = eventsOf(log, "CacheRefreshFailed").filter(
      (each) => sources.includes(each.call as Call) && isBefore(each, moment)
    )
    return { call, moment, tries, failures }
  })

export const loads: Record<string, Check> = {
  *"a call with a stale result waits for softTimeout, and no longer"(log) {
    const softTimeout = log.steady("cache")?.softTimeout
    if (softTimeout === undefined) return
    for (const call of log.calls) {
      const [entry, due] = [entryFor(log, call, call.start), call.start.at + softTimeout]
      if (entry && due + log.stalledMs < entry.coversUntil - 1 && isLate(log, call.end, due))
        yield `call ${call.id} waited past ${due}, with an entry from ${entry.madeAt}`
    }
    for (const { call, how, moment } of hitsOf(log)) {
      const isLoading = toldTries(log).some((each) => each.call === call && isLate(log, overAt(each), moment.at))
      if (how === "stale-if-error" && isLoading && !call.parent && isEarly(moment, call.start.at + softTimeout))
        yield `call ${call.id} gave up its load at ${moment.at}`
    }
  },

  *"a nested call gets the stale result before its deadline"(log) {
    if (log.stalledMs > 0 || !log.ever("cache", "staleIfError")) return
    for (const call of log.calls) {
      const { aborted, call: outer, start } = call.parent ?? {}
      if (!aborted || !isEarly(call.start, aborted.at) || !isBefore(aborted, call.end)) continue
      if (isEarly(aborted, start!.at + limitOf(log, outer!, "timeout"))) continue
      const entry = entryFor(log, call, call.start)
      if (entry && isEarly(aborted, entry.coversUntil))
        yield `call ${call.id} was cut at ${aborted.at}, with an entry from ${entry.madeAt}`
    }
  },

  *"a load goes on after keepLoading, softTimeout or a stale hit"(log) {
    if (log.specs.length > 1 || log.ever("hedge")) return
    for (const { aborted, call, end, id, start, work } of toldTries(log)) {
      // In Effect, a breaker withdraws a nested call by interrupting the try around it.
      if (work.nested && log.form === "effect" && log.ever("circuitBreaker")) continue
      const cache = !call.parent && isBefore(aborted, end) && undisturbed(log, call)
      if (!cache || !call.end) continue
      const due = Math.min(
        call.aborted ? call.aborted.at + (cache.keepLoading ?? 0) : call.start.at + BACKGROUND_MS,
        start.at + limitOf(log, call, "timeout"),
        call.start.at + limitOf(log, call, "totalTimeout")
      )
      if (isEarly(aborted!, due - log.stalledMs)) yield `try ${id} was aborted at ${aborted!.at}, and not at ${due}`
    }
  },

  *"a stale hit starts a refresh"(log) {
    if (GATES.some((stage) => log.ever(stage)) || log.steady("cache")?.maxKeys === 1 || log.stalledMs > 0) return
    for (const { call, failures, moment, tries } of staleHitsOf(log)) {
      const pausedUntil = (failures.at(-1)?.at ?? 0) + pauseAfter(failures.length)
      const isUnderWay = tries.some(({ end }) => !end || !isEarly(end, moment.at))
      if (call.tries.length === 0 && !isUnderWay && isLate(log, moment, pausedUntil))
        yield `call ${call.id} started none at ${moment.at}`
    }
  },

  *"refreshes pause from the second failure in a row"(log) {
    if (log.steady("cache")?.maxKeys === 1) return
    for (const { call, failures, moment, tries } of staleHitsOf(log)) {
      const changes = tries.filter((each) => isBefore(each.end, moment) && fateOf(log, each, moment.at) !== "stays")
      // A slow predicate or a hedge may hold a result for a while, so a failure counts only if its load began after it.
      const inARow = failures.filter((each) => changes.every(({ end }) => isBefore(end, each.call!.start)))
      if (
        call.tries.length > 0 &&
        isEarly(moment, (inARow.at(-1)?.at ?? 0) + pauseAfter(inARow.length) - log.stalledMs)
      )
        yield `call ${call.id} started one at ${moment.at}, after ${inARow.length} failures`
    }
  }
}
