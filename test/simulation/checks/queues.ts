/** Who waits in a queue and who holds its permits, worked out from the calls alone. */
import type { Call, Log } from "../log.ts"
import { PRIORITIES } from "../options.ts"
import { eventsOf, groupOf, keysOf } from "./check.ts"

const QUEUES = ["lock", "bulkhead", "rateLimit"]
const OTHER_WAITS = ["cache", "singleFlight", "retry", "hedge", "circuitBreaker", "chaos"]

/** The stage with a queue, if a call waits nowhere else before its try. */
export const onlyQueue = (log: Log) => {
  const [stage, ...more] = QUEUES.filter((each) => log.ever(each))
  const options = stage && more.length === 0 ? log.steady(stage) : undefined
  if (!options || options.concurrency === "adaptive" || options.maxKeys === 1) return undefined
  return OTHER_WAITS.some((each) => log.ever(each)) || log.stalledMs > 0 ? undefined : { options, stage }
}

/** The key in whose line a call with one try stood. If it had `keys`, only its try or its refusal tells which. */
const lineKeyOf = (log: Log, call: Call) =>
  call.options.keys
    ? (call.tries[0]?.key ?? eventsOf(log, "Rejected").find((each) => each.call === call)?.event.key)
    : call.options.key

/** The calls of each key of each client. A line that may have held a call whose key is not known is left out. */
export const linesOf = (log: Log) => {
  const lines = Map.groupBy(log.calls, (call) => groupOf(false, call.replica, lineKeyOf(log, call)))
  const unplaced = log.calls.filter((call) => call.options.keys && lineKeyOf(log, call) === undefined)
  const unsure = unplaced.flatMap((call) => keysOf(call).map((key) => groupOf(false, call.replica, key)))
  return [...lines].flatMap(([line, calls]) =>
    unsure.includes(line) ? [] : [calls.filter((call) => !unplaced.includes(call))]
  )
}

export const priorityOf = ({ options }: Call) => PRIORITIES.indexOf(options.priority ?? "normal")

export const permitsOf = (calls: ReadonlyArray<Call>) =>
  calls.reduce((sum, { options }) => sum + (options.permits ?? 1), 0)
