/** A full bulkhead is shared fairly among tenants. What starts or ends at the time in question may count either way. */
import type { Call, Log } from "../log.ts"
import { type Check, eventsOf, NEVER, overAt, usesControl } from "./check.ts"
import { linesOf, onlyQueue, permitsOf, priorityOf } from "./queues.ts"

const tenantOf = ({ options }: Call): string | undefined => options.tenant
const ofTenant = (calls: ReadonlyArray<Call>, call: Call) => calls.filter((each) => tenantOf(each) === tenantOf(call))

const sentAt = ({ tries }: Call) => (tries[0]?.start ?? NEVER).at
const leftQueueAt = (call: Call) => Math.min(sentAt(call), (call.aborted ?? call.end ?? NEVER).at)

/** A nested call may wait in a line of its own. */
const surelyWaits = (call: Call, at: number) => !call.parent && call.start.at < at && at < leftQueueAt(call)
const mayWait = (call: Call, at: number) => call.start.at <= at && at <= leftQueueAt(call)

/** A bulkhead begins to count by tenant when a call first names one, so calls without one may hold more than it knows. */
const surelyHolds = (call: Call, at: number) =>
  tenantOf(call) !== undefined && !call.plan.wrapped && sentAt(call) < at && at < overAt(call.tries[0]!).at
const mayHold = (call: Call, at: number) =>
  Math.min(sentAt(call), (call.end ?? NEVER).at) <= at && at <= (call.end ?? NEVER).at

/** The calls of each key, if the bulkhead is all that they wait for. */
const partitionsOf = (log: Log, isShared: boolean) => {
  const { options, stage } = onlyQueue(log) ?? {}
  if (stage !== "bulkhead" || Boolean(options!.shared) !== isShared || usesControl(log, "bulkhead.acquire")) return []
  return linesOf(log)
}

/** Each call that a local bulkhead refused for this reason, with the calls of its key and priority. */
const refusedFor = (log: Log, reason: string) =>
  partitionsOf(log, false).flatMap((calls) =>
    eventsOf(log, "Rejected").flatMap(({ at, call, event }) =>
      call && !call.parent && calls.includes(call) && event.stage === "bulkhead" && event.reason === reason
        ? { at, call, calls, peers: calls.filter((each) => priorityOf(each) === priorityOf(call)) }
        : []
    )
  )

const longestLine = (calls: ReadonlyArray<Call>, at: number) => {
  const waiting = calls.filter((each) => surelyWaits(each, at))
  return Math.max(0, ...waiting.map((each) => ofTenant(waiting, each).length))
}

/** A tenant's share leaves as much for each other holder, and for one tenant more. */
const hasItsShare = (call: Call, holders: ReadonlyArray<Call>, limit: number) =>
  permitsOf(ofTenant(holders, call)) >= limit / (new Set(holders.map(tenantOf)).size + 1)

/** Whether a bulkhead with no queue may keep its last permits, which are at most half, for other tenants than the call's. */
export const mayBeKeptFrom = (log: Log, call: Call, rivals: ReadonlyArray<Call>) => {
  const { concurrency, queue } = log.steady("bulkhead")!
  return (
    !queue &&
    log.calls.some((each) => tenantOf(each) !== tenantOf(call)) &&
    hasItsShare(call, rivals, concurrency) &&
    permitsOf([call, ...rivals]) > concurrency / 2
  )
}

export const tenants: Record<string, Check> = {
  *"a free permit goes to the tenant that holds the fewest"(log) {
    for (const calls of partitionsOf(log, false)) {
      for (const call of calls.filter((each) => !each.parent && each.tries.length > 0)) {
        const at = sentAt(call)
        const held = permitsOf(ofTenant(calls, call).filter((each) => surelyHolds(each, at)))
        const holdsFewer = (other: Call) => permitsOf(ofTenant(calls, other).filter((each) => mayHold(each, at))) < held
        const passed = calls.find(
          (each) => surelyWaits(each, at) && priorityOf(each) === priorityOf(call) && holdsFewer(each)
        )
        if (passed) yield `call ${call.id} overtook call ${passed.id} at ${at}, while its tenant held ${held}`
      }
    }
  },

  *"a full queue displaces the newest waiter of the longest line"(log) {
    for (const { at, call, peers } of refusedFor(log, "shed")) {
      const line = ofTenant(peers, call).filter((each) => mayWait(each, at))
      if (line.some((each) => surelyWaits(each, at) && each.start.at > call.start.at))
        yield `call ${call.id} was displaced at ${at}, and was not its tenant's newest`
      if (line.length < longestLine(peers, at)) yield `call ${call.id} was displaced at ${at} from a shorter line`
    }
  },

  *"a full queue makes room for a tenant that has less"(log) {
    for (const { at, call, calls, peers } of refusedFor(log, "full")) {
      if (permitsOf([call]) > log.steady("bulkhead")!.concurrency) continue
      const own = ofTenant(calls, call).filter((each) => each !== call && (mayWait(each, at) || mayHold(each, at)))
      if (permitsOf(own) + 1 < longestLine(peers, at)) yield `call ${call.id} was refused at ${at}`
    }
  },

  *"with no queue, the last permit is kept from a tenant that has its share"(log) {
    for (const calls of partitionsOf(log, false)) {
      const { concurrency, queue } = log.steady("bulkhead")!
      for (const call of queue ? [] : calls.filter(({ tries }) => tries.length > 0)) {
        const holders = calls.filter((each) => surelyHolds(each, sentAt(call)))
        const isMixed = holders.some((each) => tenantOf(each) !== tenantOf(call))
        const isUrgent = call.options.priority === "high" || call.options.priority === "critical"
        if (
          isMixed &&
          !isUrgent &&
          hasItsShare(call, holders, concurrency) &&
          permitsOf([call, ...holders]) >= concurrency
        )
          yield `call ${call.id} took the last permit at ${sentAt(call)}`
      }
    }
  },

  *"in a shared bulkhead, tenants take turns"(log) {
    for (const calls of partitionsOf(log, true)) {
      const served = calls.filter((each) => !each.parent && each.tries.length > 0 && each.start.at < sentAt(each))
      for (const call of served) {
        const peers = calls.filter((each) => priorityOf(each) === priorityOf(call))
        const isPassedTwice = (other: Call) =>
          tenantOf(other) !== tenantOf(call) &&
          surelyWaits(other, sentAt(call)) &&
          ofTenant(served, call).some((before) => {
            const [from, to] = [sentAt(before), sentAt(call)]
            // A waiter that leaves has had its tenant's turn too.
            const hadTurn = ofTenant(peers, other).some((each) => from <= leftQueueAt(each) && leftQueueAt(each) <= to)
            return peers.includes(before) && from < to && surelyWaits(other, from) && !hadTurn
          })
        const passed = peers.find(isPassedTwice)
        if (passed) yield `call ${call.id} was its tenant's second to overtake call ${passed.id}`
      }
    }
  }
}
