/** The Promise client and Effect do the same with one history, for as long as its order is defined. */
import { CircuitOpenError, RetryError } from "../../../src/index.ts"
import { INTERRUPTED } from "../effectCaller.ts"
import type { Call, Log } from "../log.ts"
import type { Moment } from "../world.ts"
import { keysOf, mayShare, mayShareKey, outwardReports, overAt } from "./check.ts"

const stepOf = ({ id }: Call) => id.split("/")[0]

const nameOf = (value: any): string => {
  if (value instanceof RetryError) return `RetryError of ${value.errors.map(nameOf).join()}`
  return value?._tag ? `${value._tag} ${value.reason ?? ""}` : `${value?.kind} ${value?.from ?? ""}`
}

const factsOf = (log: Log) => [
  ...log.tries.map(({ call, id, key, start }) => ({ at: start.at, call, text: `try ${id} starts on ${key}` })),
  ...log.tries.map((each) => ({ at: overAt(each).at, call: each.call, text: `try ${each.id} is over` })),
  ...log.calls.map((call) => {
    const { aborted, end, id, items, parent } = call
    // An interruption has no reason to compare, and reaches a stream's reader sooner than an abort does.
    if (aborted) return { at: aborted.at, call, text: `call ${id} is given up` }
    // In Effect, a breaker withdraws a nested call from a queue by interrupting it.
    const isWithdrawn = parent && end?.value instanceof CircuitOpenError
    const isGivenUp =
      end?.value === INTERRUPTED || isWithdrawn || (parent?.aborted && end?.value === parent.aborted.reason)
    const text = isGivenUp ? `call ${id} is given up` : `call ${id} gives ${[...items, end?.value].map(nameOf).join()}`
    return { at: end?.at ?? Infinity, call, text }
  })
]

/**
 * The first time at which the order is not defined: two timers are due together, or two calls move together and one
 * of them nests or streams. Such a call goes on after a promise in one form, and at once in the other.
 */
const firstRace = (log: Log) => {
  const crossesPromises = ({ parent, plan }: Call) => parent ?? plan.stream
  const isInside = (inner: Call, outer: Call) => inner.id.startsWith(`${outer.id}/`)
  // The calls inside two hedged tries move apart too, and a hedge with no delay races with its own first try.
  const hedgesAtOnce = log.specs.some(({ hedge }) => hedge?.delay === 0)
  // A hedge to another key may wait for the permit of a call that is nested in the first try.
  const mayQueueBehind = (inner: Call, outer: Call) =>
    log.ever("hedge") &&
    log.ever("bulkhead") &&
    keysOf(outer).length > 1 &&
    isInside(inner, outer) &&
    mayShareKey(inner, outer)
  const moveApart = (a: Call, b: Call) =>
    stepOf(a) !== stepOf(b) ||
    hedgesAtOnce ||
    mayQueueBehind(a, b) ||
    (a !== b && log.ever("hedge") && !isInside(a, b) && !isInside(b, a))
  const races = [...Map.groupBy(factsOf(log), ({ at }) => at)].filter(([, facts]) =>
    facts.some((a) => crossesPromises(a.call) && facts.some((b) => moveApart(a.call, b.call)))
  )
  return Math.min(log.world.firstTie, ...races.map(([at]) => at))
}

/** Whether the call's circuit has had this event by `moment`. With no listener, any circuit may have. */
const mayHaveHad = (log: Log, call: Call, tags: RegExp, moment: Moment) =>
  log.history.listens
    ? log.events.some(({ at, event }) => tags.test(event._tag) && keysOf(call).includes(event.key) && at <= moment.at)
    : log.ever("circuitBreaker")

const callersOf = ({ parent }: Call): Array<Call> => (parent ? [parent.call, ...callersOf(parent.call)] : [])

/**
 * A lock or a shared stage asks the breakers around it again even if the call did not wait. In Effect, a caller's circuit
 * that has opened then withdraws the nested call. With promises, it is not yet known to be awaited, and goes on.
 */
const isWithdrawnAtOnce = (effect: Log, call: Call, withPromises: Call) =>
  (effect.ever("lock") || effect.ever("bulkhead", "shared") || effect.ever("rateLimit", "shared")) &&
  call.end?.value === INTERRUPTED &&
  call.end.at === call.start.at &&
  call.tries.length === 0 &&
  !(withPromises.end?.value instanceof CircuitOpenError && withPromises.end.at === call.start.at) &&
  callersOf(call).some((caller) => mayHaveHad(effect, caller, /^Circuit(Opened|Isolated)$/, call.start))

/** With promises, the refresh that a probe's stale hit starts counts as part of that probe. In Effect, it is refused. */
const isRefreshInProbe = (effect: Log, call: Call, withPromises: Call) =>
  effect.ever("cache", "staleWhileRevalidate") &&
  mayShare(effect, call) &&
  call.end?.at === call.start.at &&
  (call.tries[0]?.start.at ?? Infinity) > (withPromises.tries[0]?.start.at ?? Infinity) &&
  callersOf(call).some((caller) => mayShareKey(caller, call)) &&
  mayHaveHad(effect, call, /^CircuitHalfOpened$/, call.start)

/** The first time at which the two forms are known to differ. */
const firstKnownDifference = (promises: Log, effect: Log) => {
  const differing = effect.calls.filter((call) => {
    const twin = call.parent && promises.calls.find(({ id }) => id === call.id)
    return twin && (isWithdrawnAtOnce(effect, call, twin) || isRefreshInProbe(effect, call, twin))
  })
  // In Effect, a cost goes to the nearest limiter, which is the caller's once `reconfigure` has removed the nested call's.
  const losesLimiter = effect.ever("rateLimit") && effect.specs.some(({ rateLimit }) => rateLimit === false)
  const unlimited = effect.tries.filter(
    ({ call, work }) => losesLimiter && call.parent && work.reportCost !== undefined
  )
  return Math.min(...[...differing, ...unlimited, ...outwardReports(effect)].map(({ start }) => start.at))
}

export function* differences(promises: Log, effect: Log) {
  const until = Math.min(firstRace(promises), firstRace(effect), firstKnownDifference(promises, effect)) - 0.01
  const linesOf = (log: Log) =>
    factsOf(log)
      .filter(({ at }) => at < until)
      .sort((a, b) => a.at - b.at)
      .map(({ at, text }) => `${text} at ${at.toFixed(3)}`)
  const [ofPromises, ofEffect] = [linesOf(promises), linesOf(effect)]
  for (const line of ofPromises) if (!ofEffect.includes(line)) yield `only with promises: ${line}`
  for (const line of ofEffect) if (!ofPromises.includes(line)) yield `only in Effect: ${line}`
}
