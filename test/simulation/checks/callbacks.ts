/** How the spec's functions are called. */
import { InvalidOptionsError } from "../../../src/index.ts"
import type { Action, Log } from "../log.ts"
import { type Check, eventsOf, isBefore, mayShare, show, sourcesOf, tryBehind } from "./check.ts"

const discardsOf = (log: Log, result: unknown) =>
  log.asked.filter(({ about, name }) => name === "discard" && about === result)

/** The results of the tries, once all are over. */
const resultsOf = (log: Log) =>
  log.after && log.specs[0]!.onDiscard
    ? log.tries.flatMap(({ call, end, id }) => (end?.failed === false && !call.plan.stream ? { call, end, id } : []))
    : []

export const callbacks: Record<string, Check> = {
  *"a predicate is asked once for each outcome"(log) {
    const seen = new Set<string>()
    // A nested call's error is also the outcome of the try around it, and each caller of a run has its own fallback.
    const ofNested = new Set(log.calls.flatMap(({ end, parent }) => (parent ? [end?.value] : [])))
    const ofFallback = log.specs.flatMap(({ fallback }) => [fallback?.when?.name, fallback?.whenResult?.name])
    for (const { about, name } of log.asked) {
      const source = tryBehind(log, about)
      if (!source || source.call.parent || ofNested.has(about) || !name.startsWith("is")) continue
      if (ofFallback.includes(name) && mayShare(log, source.call)) continue
      // A run keeps no answers for a cache that came after its start, so each load that joins it asks for itself.
      const addsCache = ({ start, step }: Action) => step.reconfigure?.cache && isBefore(source.call.start, start)
      const isOfCache = log.specs.some(({ cache }) => [cache?.keepResult?.name, cache?.keepError?.name].includes(name))
      if (isOfCache && log.ever("singleFlight") && mayShare(log, source.call) && log.actions.some(addsCache)) continue
      const question = `${name} was asked twice about try ${source.id}`
      if (seen.has(question)) yield question
      seen.add(question)
    }
  },

  *"a result that a caller gets is not discarded"(log) {
    for (const { end, id } of resultsOf(log)) {
      const caller = log.calls.find((call) => call.end?.value === end.value)
      if (caller && discardsOf(log, end.value).length > 0) yield `call ${caller.id} got the result of try ${id}`
    }
  },

  *"a result that no caller gets is discarded once"(log) {
    for (const { call, end, id } of resultsOf(log)) {
      const { length } = discardsOf(log, end.value)
      const mayBeKept = log.ever("cache") && mayShare(log, call)
      const isSeen = log.calls.some((each) => each.end?.value === end.value)
      // An interruption can land just after any Effect has returned, so a listener's abort may take a result that is out.
      const isTaken = eventsOf(log, "CallEnded").some(
        ({ call: ended, event }) =>
          event.outcome === "success" && ended?.end?.failed && sourcesOf(log, call).includes(ended)
      )
      if (length > 1 || (length === 0 && !isSeen && !mayBeKept && !isTaken))
        yield `the result of try ${id} was discarded ${length} times`
    }
  }
}

export const mistakes: Record<string, Check> = {
  *"a ttlOf that throws is logged, and fails no call"(log) {
    if (log.history.mistake?.option !== "cache.ttlOf") return
    for (const { end, id } of log.calls) if (end?.value?.kind === "mistake") yield `call ${id} failed with its error`
    if (log.asked.some(({ isMistaken }) => isMistaken) && log.loggedErrors.length === 0) yield "nothing was logged"
  },

  *"a promise from a predicate that cannot wait is a clear error"(log) {
    const { option, throws } = log.history.mistake ?? { throws: true }
    // A hedge can lose, and a stream's stages may judge it after its reader has left.
    if (throws || log.ever("hedge")) return
    // A breaker that only observes does not judge a call that it would have refused.
    if (option!.startsWith("circuitBreaker") && log.specs.some((spec) => spec.circuitBreaker?.mode === "observe"))
      return
    for (const { about, isMistaken, ...moment } of log.asked) {
      const call = isMistaken ? tryBehind(log, about)?.call : undefined
      if (!call?.end || call.aborted || call.parent || call.plan.stream || !isBefore(moment, call.end)) continue
      if (call.end.value?.kind === "abort" || (log.calls.length > 1 && mayShare(log, call))) continue
      const { value } = call.end
      if (!(value instanceof InvalidOptionsError && value.message.includes(option!.split(".")[1]!)))
        yield `call ${call.id} gave ${show(value)}`
    }
  }
}
