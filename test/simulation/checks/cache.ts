/** What the cache keeps and serves, and how calls share a run. */
import { CACHE_KEY } from "../controls.ts"
import { SLOW_PREDICATE_MS } from "../options.ts"
import {
  type Check,
  isBefore,
  isEarly,
  isLate,
  mayShare,
  overAt,
  show,
  toldTries,
  tryBehind,
  usesControl
} from "./check.ts"
import { entryFor, hasSlowPredicate, hitsOf, isAlwaysJudged, isLeftOut, lastChange, ttlOf } from "./entries.ts"

export const cache: Record<string, Check> = {
  *"a result that the spec calls a failure is not cached"(log) {
    if (!isAlwaysJudged(log)) return
    for (const { call, value } of hitsOf(log)) {
      if (value?.kind === "bad" && !log.specs.some((spec) => spec.cache?.keepResult?.(value)))
        yield `call ${call.id} got ${show(value)} from the cache`
    }
  },

  *"a result that is left out is not kept, and removes the entry"(log) {
    const options = log.steady("cache")
    for (const { call, value } of options ? hitsOf(log) : []) {
      if (value instanceof Error || !tryBehind(log, value)) continue
      if (isLeftOut(options!, value) || lastChange(log, call, call.start)?.fate === "removed")
        yield `call ${call.id} got ${show(value)} from the cache`
    }
  },

  *"the cache serves nothing too old"(log) {
    const options = log.steady("cache")
    // A hedge may hold a result for a while before the cache gets it.
    if (!options || log.ever("hedge")) return
    for (const { call, how, moment, value } of hitsOf(log)) {
      const ttl = ttlOf(options, value) + (hasSlowPredicate(log) ? SLOW_PREDICATE_MS : 0)
      const grace =
        { hit: 0, stale: options.staleWhileRevalidate ?? 0 }[how as string] ??
        Math.max(options.staleWhileRevalidate ?? 0, options.staleIfError ?? 0)
      // A try may pass on the error of its nested call.
      const made = log.tries.flatMap(({ end }) =>
        value?.from && end?.value?.from === value.from && isBefore(end, moment) ? end!.at : []
      )
      if (made.length > 0 && isLate(log, moment, Math.max(...made) + ttl + grace))
        yield `call ${call.id} got a ${how} from ${made.join()} at ${moment.at}`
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
    for (const call of log.calls) {
      const entry = call.tries.length > 0 && entryFor(log, call, call.start)
      if (entry && isEarly(call.start, entry.freshUntil))
        yield `call ${call.id} ran, with an entry from ${entry.madeAt}`
    }
  },

  *"staleIfError serves the stale entry"(log) {
    for (const call of log.ever("cache", "staleIfError") ? log.calls : []) {
      const { aborted, end, id, parent } = call
      const isFailed = end?.value instanceof Error || ["fallback", "bad"].includes(end?.value?.kind)
      if (!isFailed || aborted || parent?.aborted) continue
      const entry = entryFor(log, call, end)
      // A fallback may replace the entry too.
      if (
        !entry ||
        end!.value.from === entry.value.from ||
        (entry.value.kind === "bad" && log.ever("fallback", "whenResult"))
      )
        continue
      if (isEarly(end!, entry.coversUntil))
        yield `call ${id} got ${show(end!.value)} at ${end!.at}, with an entry from ${entry.madeAt}`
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
