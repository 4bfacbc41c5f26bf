/** Which of a call's `keys` each try goes to. */
import { CircuitOpenError } from "../../../src/index.ts"
import { type Call, type Log, RETRY_AFTER_MS } from "../log.ts"
import { type Check, eventsOf, isBefore, isEarly, keysOf, mayShare, toldTries } from "./check.ts"

const routedCalls = (log: Log) => log.calls.filter(({ options }) => options.keys)

/** Whether no stage can refuse a try, bar its key or take its place, so that each pick shows as a try at once. */
const picksShow = (log: Log) =>
  ["throttle", "circuitBreaker", "bulkhead", "rateLimit", "chaos"].every((stage) => !log.ever(stage))

/** Whether a try of any call may have asked, by the time `at`, that this key be left alone. */
const mayBeBusy = (log: Log, key: unknown, at: number) =>
  log.tries.some(({ end, key: own }) => own === key && end?.value?.kind === "busy" && end.at <= at) ||
  log.ever("retry", "retryAfter") ||
  log.ever("hedge", "retryAfter")

const hasHadEvent = (log: Log, { replica }: Call, tags: RegExp, key: unknown, at: number) =>
  log.events.some(
    (each) => each.replica === replica && tags.test(each.event._tag) && each.event.key === key && each.at <= at
  )

export const keys: Record<string, Check> = {
  *"a try is given one of its call's keys"(log) {
    for (const { call, id, picked } of toldTries(log))
      if (call.options.keys && !keysOf(call).includes(picked)) yield `try ${id} was given ${picked}`
  },

  *"a call without keys is given none"(log) {
    for (const { call, id, picked } of toldTries(log))
      if (!call.options.keys && picked !== undefined) yield `try ${id} was given ${picked}`
  },

  *"a call tries every key before it tries one again"(log) {
    // A hedge can be stopped between its pick and its start.
    if (!picksShow(log) || (log.ever("hedge") && log.history.yieldEvery)) return
    for (const call of routedCalls(log)) {
      for (const [index, { id, key, start }] of call.tries.entries()) {
        const uses = (each: unknown) => call.tries.slice(0, index).filter((earlier) => earlier.key === each).length
        const passed = keysOf(call).find((each) => uses(each) < uses(key) && !mayBeBusy(log, each, start.at))
        if (passed) yield `try ${id} went to ${key}, and not to ${passed}`
      }
    }
  },

  *"a first try keeps away from a key that has asked any call to wait"(log) {
    if (!picksShow(log) || log.history.yieldEvery || log.stalledMs > 0 || log.ever("retry", "when")) return
    for (const call of routedCalls(log)) {
      const [first] = call.tries
      if (!first || keysOf(call).every((key) => mayBeBusy(log, key, first.start.at))) continue
      const asking = toldTries(log).find(
        ({ aborted, call: { options, replica }, end, id, key }) =>
          options.keys &&
          replica === call.replica &&
          key === first.key &&
          !aborted &&
          end?.value?.kind === "busy" &&
          end.value.from === id &&
          end.at < first.start.at &&
          isEarly(first.start, end.at + RETRY_AFTER_MS)
      )
      if (asking) yield `try ${first.id} went to ${first.key} after try ${asking.id}`
    }
  },

  *"an open circuit refuses no call that has a key whose circuit never opened"(log) {
    if (!log.steady("circuitBreaker") || log.ever("circuitBreaker", "shared") || log.ever("rateLimit")) return
    if (log.ever("lock") || log.history.yieldEvery) return
    for (const { at, call, event, ...moment } of eventsOf(log, "Rejected")) {
      // A call that has waited in a queue is withdrawn if the circuit has opened meanwhile.
      if (!call?.options.keys || call.start.at !== at || event.reason !== "open" || mayShare(log, call)) continue
      if (isBefore(call.tries[0]?.start, { at, ...moment }) || !(call.end?.value instanceof CircuitOpenError)) continue
      const closed = keysOf(call).find((key) => !hasHadEvent(log, call, /^Circuit/, key, at))
      if (closed) yield `call ${call.id} was refused on ${event.key}, and had ${closed}`
    }
  }
}
