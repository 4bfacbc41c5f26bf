/** No limit is passed, as the dependency sees it. */
import type { Spec } from "../history.ts"
import { type Call, type Log, type Try } from "../log.ts"
import type { Moment } from "../world.ts"
import { type Check, groupOf, isDisposed, isBefore, keysOf, NEVER, outwardReports, overAt, toldTries } from "./check.ts"

/** How far ahead a process books shared quota. */
const BOOKED_MS = 200

const isAlwaysOn = (log: Log, stage: string) => log.specs.every((spec) => spec[stage])
const isAlwaysShared = (log: Log, stage: string) => log.specs.every((spec) => spec[stage]?.shared)

function* lockOverlaps(log: Log) {
  if (!isAlwaysOn(log, "lock")) return
  const lockOf = ({ call: { options, replica } }: Try) =>
    groupOf(isAlwaysShared(log, "lock"), replica, options.lockKey ?? options.key)
  for (const tries of Map.groupBy(toldTries(log), lockOf).values()) {
    for (const [index, next] of tries.entries()) {
      for (const earlier of tries.slice(0, index).filter(({ call }) => call !== next.call)) {
        if (isBefore(next.start, overAt(earlier))) yield `tries ${earlier.id} and ${next.id} held one lock`
        if (log.steady("lock") && next.fencingToken! <= earlier.fencingToken!)
          yield `the token of try ${next.id} did not rise`
      }
    }
  }
}

function* bulkheadOverflows(log: Log) {
  if (!isAlwaysOn(log, "bulkhead")) return
  const limitOf = ({ bulkhead: { concurrency, maxConcurrency = Infinity } }: Spec) =>
    concurrency === "adaptive" ? maxConcurrency : concurrency
  const limit = Math.max(...log.specs.map(limitOf))
  const holder = (replica: number, { key, permits = 1 }: Call["options"], from: Moment, to: Moment | undefined) => ({
    group: groupOf(isAlwaysShared(log, "bulkhead"), replica, key),
    permits,
    from,
    to
  })
  const holders = [
    ...toldTries(log).map((each) =>
      holder(each.call.replica, { ...each.call.options, key: each.key }, each.start, overAt(each))
    ),
    ...log.actions
      .filter(({ released, step }) => step.control?.name === "bulkhead.acquire" && released && !isDisposed(log))
      .map(({ end, released, replica, step }) => holder(replica, step.control!, end!, released))
  ]
  for (const { from, group } of holders) {
    const together = holders.filter(
      (each) => each.group === group && !isBefore(from, each.from) && isBefore(from, each.to)
    )
    const permits = together.reduce((sum, each) => sum + each.permits, 0)
    // A call that asks for more than an adaptive limit runs alone.
    const mayRunAlone = together.length === 1 && log.specs.some(({ bulkhead }) => bulkhead.concurrency === "adaptive")
    if (permits > limit && !mayRunAlone) yield `${permits} permits of ${limit} were held at ${from.at}`
  }
}

/** The most that may start within `ms`, as the manual gives it for each algorithm. */
const mostWithin = ({ algorithm = "token-bucket", limit, per, burst = limit }: Spec, ms: number, lastCost: number) => {
  if (algorithm === "token-bucket") return burst + (limit * ms) / per
  if (algorithm === "leaky-bucket") return Math.max(1, lastCost) + (limit * (ms + 4)) / per
  return ms > per - 0.01 ? Infinity : algorithm === "fixed-window" ? 2 * limit : limit
}

/** How much of a stall may come between a call's turn and its start, unknown to the limit. */
const mostLateness = (log: Log, { shared }: Spec, { algorithm, per }: Spec) => {
  // Only a sliding window counts a call from its start, and a fiber may yield even after that.
  if (algorithm !== "sliding-window" || log.history.yieldEvery) return Infinity
  // A stall as long as the window takes granted calls out of it before they have started.
  if (log.tries.some(({ work }) => (work.stall ?? 0) >= per)) return Infinity
  // A call that has booked its quota in the store may be this late without asking again.
  return shared ? 100 : 0
}

/** The calls that may have left a shared bucket with quota booked. The manual says that each may let one more through. */
const bookedLeavers = (log: Log, { shared }: Spec, { algorithm = "token-bucket" }: Spec) =>
  (shared && algorithm === "token-bucket" ? log.calls : []).flatMap((call) => {
    const { at } = call.aborted ?? call.end ?? NEVER
    const wasWaiting = call.start.at < at && call.tries.every((each) => overAt(each).at < at)
    return wasWaiting ? keysOf(call).map((key) => ({ at, call, key })) : []
  })

function* rateOverruns(log: Log) {
  const limiter = log.steady("rateLimit")
  const isReset = log.actions.some(({ step }) => step.control?.name === "rateLimit.reset")
  // Chaos delays a try after the limiter has let it start.
  if (!limiter || isReset || log.ever("chaos", "latency")) return
  if (log.form === "effect" && outwardReports(log).length > 0) return
  const inTokens = typeof log.cost(1) === "object"
  for (const rule of limiter.limits ?? [limiter]) {
    const lateMs = Math.min(log.stalledMs, mostLateness(log, limiter, rule))
    const takesCost = inTokens === (rule.unit !== undefined)
    const reserved = ({ call }: { call: Call }) => (takesCost ? call.options.cost : undefined) ?? (rule.unit ? 0 : 1)
    const kept = (each: Try) => {
      // A wrapped function is not told that it was given up.
      const isGivenUp = each.aborted ?? (each.call.plan.wrapped && each.call.end?.value !== each.end?.value)
      if (limiter.count === "failures" && (each.end?.value?.kind !== "down" || isGivenUp || each.work.nested)) return 0
      return Math.min(reserved(each), (takesCost ? each.work.reportCost : undefined) ?? Infinity)
    }
    const quotaOf = ({ call, key }: Pick<Try, "call" | "key">) => groupOf(limiter.shared, call.replica, key)
    for (const [quota, tries] of Map.groupBy(log.tries, quotaOf)) {
      // The refund of a try that did not fail has the same effect, if another call is waiting by then.
      const refundsBooked =
        limiter.shared && limiter.count === "failures" && (rule.algorithm ?? "token-bucket") === "token-bucket"
      const refunds = (refundsBooked ? tries : [])
        .filter((each) => kept(each) === 0)
        .map((each) => ({ at: overAt(each).at, call: each.call }))
        .filter(({ at, call }) =>
          tries.some((each) => each.call !== call && each.call.start.at <= at && at <= each.start.at)
        )
      const leavers = [...bookedLeavers(log, limiter, rule).filter((each) => quotaOf(each) === quota), ...refunds]
      for (const [index, first] of tries.entries()) {
        // A try that is still running may yet be refunded, which makes room for more.
        const refundable = tries.slice(0, index).filter((each) => overAt(each).at >= first.start.at)
        let spent = -refundable.reduce((sum, each) => sum + reserved(each) - kept(each), 0)
        for (const last of tries.slice(index).filter((each) => kept(each) > 0)) {
          spent += kept(last)
          const unbooked = leavers
            .filter(({ at }) => first.start.at - BOOKED_MS <= at && at <= last.start.at)
            .reduce((sum, each) => sum + reserved(each), 0)
          if (spent - unbooked > mostWithin(rule, last.start.at - first.start.at + lateMs, reserved(last)) + 0.001)
            yield `tries ${first.id} to ${last.id} spent ${spent} from ${first.start.at} to ${last.start.at}`
        }
      }
    }
  }
}

export const limits: Record<string, Check> = {
  "a lock has one holder": lockOverlaps,
  "a bulkhead keeps to its permits": bulkheadOverflows,
  "tries start within the rate limit": rateOverruns
}
