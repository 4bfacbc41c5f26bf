/** A circuit opens, probes and closes when it should. These checks read its state from the events. */
import { RateLimitError, When } from "../../../src/index.ts"
import { type Call, type Log, RETRY_AFTER_MS, type Try } from "../log.ts"
import type { Moment } from "../world.ts"
import {
  type Check,
  eventsOf,
  hasBackgroundLoads,
  isBefore,
  isDisposed,
  isEarly,
  isLate,
  keysOf,
  NEVER,
  othersAt,
  overAt,
  toldTries,
  usesControl
} from "./check.ts"
import { hitsOf } from "./entries.ts"

const enforcing = (log: Log) =>
  log.steady("circuitBreaker")?.mode === "observe" ? undefined : log.steady("circuitBreaker")

type Circuit = Pick<Try, "call" | "key">

const changesOf = (log: Log, { call, key }: Circuit) =>
  log.events.filter(
    (each) => each.event._tag.startsWith("Circuit") && each.replica === call.replica && each.event.key === key
  )

const changeBefore = (log: Log, circuit: Circuit, moment: Moment) =>
  changesOf(log, circuit).findLast((each) => isBefore(each, moment))

/** When the circuit opened and until when, if it is open or isolated at `moment`. */
const openingBefore = (log: Log, circuit: Circuit, moment: Moment) => {
  const change = enforcing(log) && changeBefore(log, circuit, moment)
  if (change?.event._tag === "CircuitIsolated") return { at: change.at, until: Infinity }
  return change?.event._tag === "CircuitOpened"
    ? { at: change.at, until: change.at + change.event.openForMs }
    : undefined
}

/** Whether a load ran on to the deadline of a nested call that had got a stale result, and had half of that timeout's time. */
const isCutByDeadline = (log: Log, { aborted, call, start }: Try) =>
  aborted &&
  hitsOf(log).some(
    ({ call: { options, parent }, how, moment }) =>
      how === "stale-if-error" &&
      options.cacheKey === call.options.cacheKey &&
      parent &&
      moment.at <= aborted.at &&
      !isLate(log, start, (parent.start.at + aborted.at) / 2)
  )

const circuitOf = ({ call, key }: Circuit) => `${call.replica} ${key}`

/** Each circuit's tries by the time that they were over, if its first trip can be followed from those alone. */
const plainCircuits = (log: Log) => {
  const { maxKeys, shared } = enforcing(log) ?? { shared: true }
  if (shared || maxKeys === 1 || !log.history.listens || log.history.yieldEvery) return []
  if (log.ever("chaos") || usesControl(log, "circuitBreaker.reset") || isDisposed(log)) return []
  // The breaker hears of a stream's or a wrapped function's end at another time.
  return [...Map.groupBy(log.tries, circuitOf).values()]
    .filter((tries) => !tries.some(({ call }) => call.plan.stream ?? call.plan.wrapped))
    .map((tries) => ({
      change: changesOf(log, tries[0]!)[0],
      tries: tries.toSorted((a, b) => overAt(a).order - overAt(b).order)
    }))
}

/** What the try itself gave, if it was not given up. */
const ownOutcome = ({ aborted, end, work }: Try) => (aborted || work.nested ? undefined : end?.value)

/** Whether the breaker's `when` is sure to choose it. */
const isFailure = (log: Log, outcome: any) =>
  ["down", "busy"].includes(outcome?.kind) && enforcing(log)!.when?.(outcome) !== false

const isRefusal = (log: Log, outcome: any) => {
  const bulkhead = log.steady("bulkhead")
  const refusers = [log.steady("throttle"), bulkhead?.concurrency === "adaptive" ? bulkhead : undefined]
  return (
    outcome?.kind === "busy" ||
    enforcing(log)!.retryAfter?.(outcome) !== undefined ||
    (outcome instanceof Error && refusers.some((stage) => stage?.when?.(outcome)))
  )
}

const TRIP_RULES = ["consecutiveFailures", "failureRate", "failureCount", "timeoutCount", "slowCallRate"]
const hasDefaultRule = (log: Log) => TRIP_RULES.every((rule) => !log.ever("circuitBreaker", rule))

/** A dependency that has served a call may refuse all others for at least this long. */
const LEAST_SILENCE_MS = 1000

export const breaker: Record<string, Check> = {
  *"only the dependency's failures open a circuit"(log) {
    const causes = [
      ...log.tries.flatMap(({ end }) => (end?.value?.from && end.value.kind !== "ok" ? end : [])),
      ...eventsOf(log, "TimedOut"),
      ...eventsOf(log, "ChaosInjected"),
      ...log.tries.flatMap((each) => (isCutByDeadline(log, each) ? each.aborted! : [])),
      // A try may throw what its nested call threw, such as the error of a disposed client.
      ...log.calls.flatMap(({ end, parent }) => (parent && end?.failed ? end : []))
    ]
    for (const { event, ...moment } of eventsOf(log, "CircuitOpened")) {
      if (!/^(consecutiveFailures|failureRate|failureCount|timeoutCount)$/.test(event.reason)) continue
      if (!causes.some((cause) => cause.at <= moment.at)) yield `a circuit opened at ${moment.at} for ${event.reason}`
    }
  },

  *"probeTimeout counts only the time that a probe ran"(log) {
    const probeTimeout = log.steady("circuitBreaker")?.probeTimeout
    if (log.ever("chaos", "latency")) return
    for (const { at, event } of probeTimeout ? eventsOf(log, "CircuitOpened") : []) {
      const isOverdue = ({ end, start }: Try) =>
        !isEarly(end ?? NEVER, at - log.stalledMs) && !isLate(log, start, at - probeTimeout)
      if (event.reason === "probeTimeout" && !log.tries.some(isOverdue)) yield `a circuit opened at ${at}`
    }
  },

  *"failures in a row open a circuit"(log) {
    const { consecutiveFailures } = enforcing(log) ?? {}
    for (const { change, tries } of consecutiveFailures ? plainCircuits(log) : []) {
      let inARow = 0
      for (const each of tries) {
        inARow = isFailure(log, ownOutcome(each)) ? inARow + 1 : 0
        if (inARow >= consecutiveFailures && isLate(log, change, each.end!.at))
          yield `the circuit stayed closed after try ${each.id}`
      }
    }
  },

  *"by default, refusals open no circuit while calls are served"(log) {
    for (const { change, tries } of hasDefaultRule(log) ? plainCircuits(log) : []) {
      if (change?.event._tag !== "CircuitOpened" || change.event.reason !== "failureRate") continue
      const mayBeCause = ({ at }: Moment = NEVER) => change.at - log.stalledMs <= at && at <= change.at
      // A call that times out in one of our queues may count, and has no try.
      if (eventsOf(log, "TimedOut").some((each) => mayBeCause(each))) continue
      const causes = tries.filter(({ aborted, end }) => mayBeCause(aborted) || mayBeCause(end))
      const served = tries.findLast((each) => ownOutcome(each)?.kind === "ok" && each.end!.at <= change.at)
      if (!served || change.at > served.end!.at + LEAST_SILENCE_MS) continue
      if (causes.length > 0 && causes.every((each) => isRefusal(log, ownOutcome(each))))
        yield `a circuit opened at ${change.at}, though try ${served.id} was served`
    }
  },

  *"by default, refusals open a circuit if no call is served"(log) {
    const { minimumCalls = 10, window } = enforcing(log) ?? {}
    if (!hasDefaultRule(log) || window || log.ever("hedge") || hasBackgroundLoads(log)) return
    const namesWait = ({ end }: Try) =>
      end!.value.kind === "busy" || (end!.value.kind === "down" && log.ever("circuitBreaker", "retryAfter"))
    for (const { change, tries } of plainCircuits(log)) {
      // Another call that is under way may yet be served.
      const failsAlone = (each: Try) =>
        isFailure(log, ownOutcome(each)) && othersAt(log, each.call, each.end!.at).length === 0
      const other = tries.findIndex((each) => !failsAlone(each))
      const failures = other < 0 ? tries : tries.slice(0, other)
      // One that names a wait is excused for that wait and a second. No wait that is drawn is longer than this one.
      const excusedUntil = (failures.find(namesWait)?.end!.at ?? 0) + RETRY_AFTER_MS + 1000 + log.stalledMs
      const last = failures.filter((each) => !namesWait(each) || each.end!.at > excusedUntil)[minimumCalls - 1]
      if (last && isLate(log, change, last.end!.at)) yield `the circuit stayed closed after try ${last.id}`
    }
  },

  *"no try is sent through an open circuit"(log) {
    if (log.ever("chaos", "latency")) return
    // A probe's nested calls are let through.
    for (const { call, id, key, start } of log.tries.filter((each) => !each.call.parent)) {
      const open = openingBefore(log, { call, key }, start)
      // A fiber that yields can be admitted just before the circuit opens, and start just after.
      if (!open || (log.history.yieldEvery && !isLate(log, start, open.at))) continue
      if (isEarly(start, open.until))
        yield `try ${id} started at ${start.at}, with its circuit open from ${open.at} to ${open.until}`
    }
  },

  *"no retry sleeps before a circuit that will be open"(log) {
    for (const { call, event, ...moment } of eventsOf(log, "RetryScheduled")) {
      if (!call || call.parent || event.delayMs === 0) continue
      // A RateLimitError asks for its own wait, and so does a `when` that chooses our own rejections.
      if (event.error instanceof RateLimitError || (When.rejected(event.error) && log.ever("retry", "when"))) continue
      // Retry looks ahead after no rejection, and cannot tell a nested call's from its own. Only the backoff is lost.
      const isPassedOn = ({ end, parent }: Call) => parent?.call === call && end?.value === event.error
      if (When.rejected(event.error) && log.calls.some(isPassedOn)) continue
      const until = Math.min(...keysOf(call).map((key) => openingBefore(log, { call, key }, moment)?.until ?? 0))
      // An isolation can end at any time.
      if (until < Infinity && moment.at + event.delayMs < until - 1)
        yield `call ${call.id} slept ${event.delayMs} ms at ${moment.at}, with its circuit open until ${until}`
    }
  },

  *"a half-open circuit lets only its probes through"(log) {
    const { probes = 1, shared } = enforcing(log) ?? { shared: true }
    if (shared || log.ever("chaos", "latency")) return
    const tries = toldTries(log).filter(({ call }) => !call.parent)
    for (const { call, id, key, start } of tries) {
      const change = changeBefore(log, { call, key }, start)
      if (change?.event._tag !== "CircuitHalfOpened") continue
      const running = tries.filter(
        (each) =>
          isBefore(change, each.call === change.call ? each.start : each.call.start) &&
          isBefore(each.start, start) &&
          changeBefore(log, each, start) === change &&
          isBefore(start, overAt(each)) &&
          isBefore(start, each.firstItem)
      )
      if (running.length >= probes) yield `try ${id} started beside ${running.length} of ${probes} probes`
    }
  },

  *"a half-open circuit refuses calls only while a probe is under way"(log) {
    const { healthCheck, shared } = enforcing(log) ?? { shared: true }
    if (shared || healthCheck || log.ever("hedge") || hasBackgroundLoads(log)) return
    for (const { at, call, event } of eventsOf(log, "Rejected")) {
      // A call that has waited in a queue is withdrawn if the circuit has opened meanwhile.
      if (event.reason !== "half-open" || call?.start.at !== at) continue
      // A stream's probe is over at its first item.
      const mayProbe = ({ plan, tries }: Call) =>
        plan.stream?.resume ?? !tries.some(({ firstItem }) => firstItem && firstItem.at < at)
      if (!othersAt(log, call, at).some(mayProbe)) yield `call ${call.id} was refused at ${at}`
    }
  }
}
