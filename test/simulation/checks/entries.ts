/** What the manual says that the cache holds, worked out from the tries alone. */
import type { Spec } from "../history.ts"
import type { Call, Ending, Log, Try } from "../log.ts"
import { isBadLater } from "../options.ts"
import type { Moment } from "../world.ts"
import { eventsOf, isBefore, isDisposed, mayShare, sourcesOf, usesControl } from "./check.ts"

/** The stages whose `whenResult` calls a result a failure. */
const JUDGES = ["retry", "hedge", "throttle", "circuitBreaker", "bulkhead", "rateLimit"]

export const isAlwaysJudged = (log: Log) => JUDGES.some((stage) => log.steady(stage)?.whenResult)

export const hasSlowPredicate = (log: Log) => log.specs.some(({ retry }) => retry?.whenResult === isBadLater)

/** The calls that the cache answered with an entry, and how. */
export const hitsOf = (log: Log) =>
  eventsOf(log, "CacheRead").flatMap(({ call, event, ...moment }) =>
    event.result !== "miss" && call?.end ? { call, how: event.result, moment, value: call.end.value } : []
  )

export const ttlOf = (cache: Spec, value: unknown): number =>
  (value instanceof Error ? cache.errorTtl : cache.ttlOf?.(value)) ?? cache.ttl

export const isLeftOut = (cache: Spec, result: unknown) =>
  cache.keepResult?.(result) === false || cache.ttlOf?.(result) === 0

/** The cache's options, if until then the runs for the call's key follow one another, and nothing else changes its entry. */
export const undisturbed = (log: Log, call: Call, until?: Moment) => {
  const cache = log.steady("cache")
  const isSmall = cache?.capacity === 1 || cache?.maxSize === 2
  if (!mayShare(log, call) || isSmall || usesControl(log, "cache") || isDisposed(log) || log.ever("chaos"))
    return undefined
  // A nested call's own run is not kept, and a refresh takes the place of a run that is under way.
  const disturbs = (each: Call) =>
    each.options.refresh || each.replica !== call.replica || (each.parent && each !== call)
  return sourcesOf(log, call).some((each) => each.start.at <= (until?.at ?? Infinity) && disturbs(each))
    ? undefined
    : cache
}

/** What the try has done to its key's entry by the time `at`. */
export const fateOf = (log: Log, { aborted, call, end }: Try, at: number) => {
  const cache = log.steady("cache")!
  const { failed, value } = end!
  // A retry or a hedge may have followed an error that is worth keeping.
  if (failed) return cache.keepError?.(value) ? "unknown" : "stays"
  if (value.kind === "bad" && JUDGES.some((stage) => log.ever(stage, "whenResult")))
    return isAlwaysJudged(log) && !cache.keepResult?.(value) ? "stays" : "unknown"
  // A listener may abort the run's last caller between the try's end and the cache.
  const isStopped = aborted ?? sourcesOf(log, call).some((each) => each.aborted?.at === end!.at)
  const isPrompt = !isStopped && !call.plan.wrapped && !log.ever("hedge") && !hasSlowPredicate(log) && end!.at < at
  const isDelivered = log.calls.some((each) => each.end?.value === value && each.end!.at < at)
  if (!isPrompt && !isDelivered) return "unknown"
  return isLeftOut(cache, value) ? "removed" : "replaced"
}

/** The last change to the entry of the call's key before `until`, if it is known and came before the call. */
export const lastChange = (log: Log, call: Call, until: Moment | undefined) => {
  if (!undisturbed(log, call, until)) return undefined
  const change = sourcesOf(log, call)
    .flatMap(({ tries }) => tries)
    .filter(({ end }) => isBefore(end, until))
    .sort((a, b) => a.end!.order - b.end!.order)
    .map((each) => ({ fate: fateOf(log, each, call.start.at), made: each.end as Ending }))
    .findLast(({ fate }) => fate !== "stays")
  return change?.fate === "unknown" ? undefined : change
}

/** The entry that the call is sure to find, if nothing replaces it before `until`, and the least time that it lasts. */
export const entryFor = (log: Log, call: Call, until: Moment | undefined) => {
  const { fate, made } = lastChange(log, call, until) ?? {}
  if (fate !== "replaced") return undefined
  const cache = log.steady("cache")!
  const freshUntil = made!.at + ttlOf(cache, made!.value) * (1 - (cache.ttlJitter ?? 0)) - log.stalledMs
  return { value: made!.value, madeAt: made!.at, freshUntil, coversUntil: freshUntil + (cache.staleIfError ?? 0) }
}
