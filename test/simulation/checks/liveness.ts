/** Nothing hangs or stays behind, and the policy still works afterwards. */
import type { Call, Log } from "../log.ts"
import { type Check, groupOf, hasBackgroundLoads, outerCalls, show } from "./check.ts"

/** The manual lists these deadlocks as the user's: two things taken in both orders, and nesting in two processes. */
const mayDeadlock = (log: Log) => {
  const waiting = log.calls.filter(({ end, parent }) => parent && !end)
  const takesBothOrders = (keyOf: (call: Call) => unknown) => {
    const nameOf = (call: Call) => groupOf(false, call.replica, keyOf(call))
    const pairs = waiting.flatMap((call) => outerCalls(call).map((outer) => [nameOf(outer), nameOf(call)]))
    const leadsTo = (from: unknown, to: unknown, hops: number): boolean =>
      pairs.some(([a, b]) => a === from && a !== b && (b === to || (hops > 1 && leadsTo(b, to, hops - 1))))
    return pairs.some(([key]) => leadsTo(key, key, 5))
  }
  const spansProcesses = log.history.hasReplica && (log.ever("bulkhead", "shared") || log.ever("lock", "shared"))
  return (
    (log.ever("lock") && takesBothOrders(({ options }) => options.lockKey ?? options.key)) ||
    (log.ever("bulkhead") && takesBothOrders(({ options }) => options.key)) ||
    (waiting.length > 0 && spansProcesses)
  )
}

export const liveness: Record<string, Check> = {
  *"every call settles"(log) {
    if (mayDeadlock(log)) return
    for (const { end, id } of log.calls) if (!end) yield `call ${id} never settled`
    for (const { end, step } of log.actions) if (!end) yield `${show(step)} never settled`
  },

  *"nothing is left held"({ after }) {
    yield* after?.held ?? []
  },

  *"no timer stays"(log) {
    // A shared stage gives back its leases a little later, and a background load has timers of its own.
    const mayLinger =
      hasBackgroundLoads(log) || Object.keys(Object.assign({}, ...log.specs)).some((stage) => log.ever(stage, "shared"))
    for (const at of (mayLinger ? log.after?.timers : log.after?.timersAtLastEnd) ?? [])
      yield `a timer is set for ${at}`
  },

  *"a healthy dependency is served again"({ after, history }) {
    if (!history.recoversWith) yield* after?.unwell ?? []
  },

  *"errors that a breaker ignores let it close"({ after, history }) {
    if (history.recoversWith) yield* after?.unwell ?? []
  }
}
