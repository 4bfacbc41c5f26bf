/** No stage refuses, cuts or overtakes a call without cause. */
import { TimeoutError } from "../../../src/index.ts"
import type { Call, Log } from "../log.ts"
import { onlyQueue, permitsOf, priorityOf } from "./queues.ts"
import { mayBeKeptFrom } from "./tenants.ts"
import {
  type Check,
  eventsOf,
  groupOf,
  hasBackgroundLoads,
  isEarly,
  keysOf,
  othersAt,
  toldTries,
  usesControl
} from "./check.ts"

/** Each refusal by the stage, with the other calls that may have held what it asked for. */
const refusalsBy = (log: Log, stage: string, keysIn: (call: Call) => ReadonlyArray<unknown>) => {
  const options = log.steady(stage)
  // Hedges and background loads hold more than the calls show.
  if (!options || log.ever("hedge") || hasBackgroundLoads(log)) return []
  // A process finds out only at its next poll that another has let go.
  if (options.shared && log.calls.some(({ replica }) => replica === 1)) return []
  const isRival = (call: Call, key: unknown) => (other: Call) =>
    other.replica === call.replica && keysIn(other).includes(keysIn(call).length > 1 ? key : keysIn(call)[0])
  return eventsOf(log, "Rejected").flatMap(({ at, call, event }) =>
    call && event.stage === stage && event.reason !== "too-many-keys" && event.reason !== "deadline"
      ? { at, call, rivals: othersAt(log, call, at).filter(isRival(call, event.key)) }
      : []
  )
}

export const refusals: Record<string, Check> = {
  *"a lock refuses only when it is taken"(log) {
    for (const { at, call, rivals } of refusalsBy(log, "lock", ({ options }) => [options.lockKey ?? options.key]))
      if (rivals.length === 0) yield `call ${call.id} was refused at ${at}`
  },

  *"a bulkhead refuses only when it is full"(log) {
    const limit = log.steady("bulkhead")?.concurrency
    if (limit === "adaptive" || usesControl(log, "bulkhead.acquire")) return
    for (const { at, call, rivals } of refusalsBy(log, "bulkhead", keysOf)) {
      const wanted = permitsOf([call, ...rivals])
      if (wanted <= limit && !mayBeKeptFrom(log, call, rivals))
        yield `call ${call.id} was refused at ${at}, when ${wanted} permits of ${limit} were wanted`
    }
  },

  *"waiters start by priority, and then in order of arrival"(log) {
    const { options, stage } = onlyQueue(log) ?? {}
    if (!options || options.shared) return
    const rankOf = (call: Call) => (stage === "lock" ? 0 : priorityOf(call))
    const lineOf = ({ options: { key, lockKey = key }, replica, tries }: Call) =>
      groupOf(false, replica, stage === "lock" ? lockKey : tries[0]!.key)
    // A nested call goes first, and so does one that costs nothing.
    const served = log.calls.filter((each) => each.tries.length > 0 && !each.parent && each.options.cost !== 0)
    for (const line of Map.groupBy(served, lineOf).values()) {
      for (const first of line) {
        const { at } = first.tries[0]!.start
        const isInLine = (each: Call) => stage !== "bulkhead" || each.options.tenant === first.options.tenant
        const isAhead = (each: Call) =>
          rankOf(each) === rankOf(first)
            ? isInLine(each) && each.start.at < first.start.at
            : rankOf(each) > rankOf(first)
        const passed = line.find((each) => each.start.at < at && at < each.tries[0]!.start.at && isAhead(each))
        if (passed) yield `call ${first.id} overtook call ${passed.id} at ${at}`
      }
    }
  },

  *"no timeout fires early"(log) {
    for (const { call, event, ...moment } of eventsOf(log, "TimedOut"))
      if (call && isEarly(moment, call.start.at + event.timeoutMs)) yield `call ${call.id} timed out at ${moment.at}`
    const duration = log.steady("timeout")?.duration
    // Chaos spends some of the try's time before the try starts.
    if (
      !duration ||
      log.ever("totalTimeout") ||
      log.ever("chaos") ||
      log.calls.some(({ options, parent }) => parent ?? options.totalTimeout)
    )
      return
    for (const { aborted, call, id, start } of toldTries(log)) {
      const due = start.at + (call.options.timeout ?? duration) - log.stalledMs
      // The cache stops a load that nobody needs any more with a TimeoutError of its own.
      const isTimedOut = aborted?.reason instanceof TimeoutError && aborted.reason.message.includes("timed out after")
      if (isTimedOut && !call.plan.stream && isEarly(aborted, due)) yield `try ${id} timed out at ${aborted.at}`
    }
  }
}
