/** Nothing hangs or stays behind, and the policy still works afterwards. */
import type { Call, Log } from "../log.ts"
import { type Check, hasBackgroundLoads, mayShareKey, show } from "./check.ts"

/** The manual lists this deadlock as the user's: holders of shared locks or permits in several processes, each waiting for a nested call. */
const mayDeadlock = (log: Log) => {
  const waiting = log.calls.filter(({ end, parent }) => parent && !end)
  const replicas = new Set(waiting.flatMap(({ parent, replica }) => [replica, parent!.call.replica]))
  return replicas.size > 1 && (log.ever("bulkhead", "shared") || log.ever("lock", "shared"))
}

/** So is this one: another process's call for several permits stands first in the store's line, and keeps the free one from a nested call. */
const isBehindHeavyWaiter = (log: Log) => {
  const waiting = log.calls.filter(({ end, tries }) => !end && tries.every((each) => each.end))
  const blocks = (heavy: Call, nested: Call) =>
    nested.parent && heavy.options.permits > 1 && heavy.replica !== nested.replica && mayShareKey(heavy, nested)
  return log.ever("bulkhead", "shared") && waiting.some((heavy) => waiting.some((nested) => blocks(heavy, nested)))
}

export const liveness: Record<string, Check> = {
  *"every call settles"(log) {
    if (mayDeadlock(log) || isBehindHeavyWaiter(log)) return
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
