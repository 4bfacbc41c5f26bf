/** What the cache keeps and serves, and how calls share a run. */
import { CACHE_KEY } from "../controls.ts"
import type { Call, Log } from "../log.ts"
import {
  type Check,
  eventsOf,
  isBefore,
  isDisposed,
  isEarly,
  isLate,
  mayShare,
  overAt,
  show,
  sourcesOf,
  toldTries,
  tryBehind,
  usesControl
} from "./check.ts"

/** The calls that the cache answered with an entry, and how. */
const hitsOf = (log: Log) =>
  eventsOf(log, "CacheRead").flatMap(({ call, event, ...moment }) =>
    event.result !== "miss" && call?.end ? { call, how: event.result, moment, value: call.end.value } : []
  )

/** The cache's options, if nothing but time and loads can remove an entry. */
const undisturbed = (log: Log) => {
  const cache = log.steady("cache")
  const isSmall = cache?.capacity === 1 || cache?.maxSize === 2
  return isSmall || usesControl(log, "cache") || isDisposed(log) || log.ever("chaos") ? undefined : cache
}

/** The latest good result that the call's replica got for its key, if no other load can have replaced or removed it. */
const entryFor = (log: Log, call: Call) => {
  if (!mayShare(log, call)) return undefined
  const sources = sourcesOf(log, call)
  // A nested call's own run is not kept, and a refresh takes the place of a run that is under way.
  if (sources.some((each) => each.options.refresh || each.replica !== call.replica || (each.parent && each !== call)))
    return undefined
  const served = sources.findLast(({ end }) => end?.value?.kind === "ok" && end.at < call.start.at)
  const source = tryBehind(log, served?.end?.value)
  if (!source) return undefined
  const later = sources
    .flatMap(({ tries }) => tries)
    .filter(({ end }) => isBefore(source.end, end) && isBefore(end, call.end))
  return later.every(({ end }) => end!.value?.kind === "down" || !end!.value?.from) ? source.end : undefined
}

const leastTtl = ({ ttl, ttlJitter = 0 }: Record<string, any>) => ttl * (1 - ttlJitter)

export const cache: Record<string, Check> = {
  *"a result that the spec calls a failure is not cached"(log) {
    const isJudged = log.steady("retry")?.whenResult ?? log.steady("circuitBreaker")?.whenResult
    if (!isJudged || log.ever("cache", "keepResult")) return
    for (const { call, value } of hitsOf(log))
      if (value?.kind === "bad") yield `call ${call.id} got ${show(value)} from the cache`
  },

  *"the cache serves nothing too old"(log) {
    const options = log.steady("cache")
    // A hedge may hold a result for a while before the cache gets it.
    if (!options || log.ever("hedge")) return
    for (const { call, how, moment, value } of hitsOf(log)) {
      const ttl = value instanceof Error ? (options.errorTtl ?? options.ttl) : options.ttl
      const grace =
        { hit: 0, stale: options.staleWhileRevalidate ?? 0 }[how as string] ??
        Math.max(options.staleWhileRevalidate ?? 0, options.staleIfError ?? 0)
      const made = tryBehind(log, value)?.end
      if (made && isLate(log, moment, made.at + ttl + grace))
        yield `call ${call.id} got a ${how} from ${made.at} at ${moment.at}`
    }
  },

  *"no load undoes a change to the cache"(log) {
    const options = log.steady("cache")
    for (const { end, replica, start, step } of log.actions) {
      if (!options || !step.control?.name.startsWith("cache.") || end?.failed !== false) continue
      for (const call of log.calls.filter((each) => each.options.cacheKey === CACHE_KEY && isBefore(end, each.start))) {
        const source = call.end?.failed === false ? tryBehind(log, call.end.value) : undefined
        if ((options.shared || call.replica === replica) && isBefore(source?.start, start))
          yield `call ${call.id} got a result from before ${step.control.name}`
      }
    }
  },

  *"a fresh entry is served"(log) {
    const options = undisturbed(log)
    for (const call of options ? log.calls : []) {
      const made = call.tries.length > 0 && entryFor(log, call)
      if (made && isEarly(call.start, made.at + leastTtl(options!) - log.stalledMs))
        yield `call ${call.id} ran, with an entry from ${made.at}`
    }
  },

  *"staleIfError serves the stale entry"(log) {
    const options = undisturbed(log)
    for (const call of options?.staleIfError ? log.calls : []) {
      const { aborted, end, id, parent } = call
      if (!end || !(end.value instanceof Error || end.value?.kind === "fallback") || aborted || parent?.aborted)
        continue
      const made = entryFor(log, call)
      if (made && isEarly(end, made.at + leastTtl(options!) + options!.staleIfError))
        yield `call ${id} got ${show(end.value)} at ${end.at}, with an entry from ${made.at}`
    }
  },

  *"calls with one cacheKey share a run"(log) {
    const isOn = log.steady("cache") ?? log.steady("singleFlight")
    const isChanged = log.specs.length > 1 || usesControl(log, "cache") || log.ever("cache", "shared")
    if (!isOn || isChanged || log.calls.some(({ options }) => options.refresh)) return
    // A call inside a run may get a run of its own.
    const tries = toldTries(log).filter(({ call }) => mayShare(log, call) && !call.parent)
    for (const group of Map.groupBy(tries, ({ call }) => `${call.replica} ${call.options.cacheKey}`).values()) {
      for (const [index, next] of group.entries()) {
        const earlier = group
          .slice(0, index)
          .find((each) => each.call !== next.call && isLate(log, overAt(each), next.start.at))
        if (earlier) yield `tries ${earlier.id} and ${next.id} ran together`
      }
    }
  }
}
