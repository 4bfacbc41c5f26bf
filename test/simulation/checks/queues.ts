/** Who waits in a queue and who holds its permits, worked out from the calls alone. */
import type { Call, Log } from "../log.ts"
import { PRIORITIES } from "../options.ts"

const QUEUES = ["lock", "bulkhead", "rateLimit"]
const OTHER_WAITS = ["cache", "singleFlight", "retry", "hedge", "circuitBreaker", "chaos"]

/** The stage with a queue, if a call waits nowhere else before its try. */
export const onlyQueue = (log: Log) => {
  const [stage, ...more] = QUEUES.filter((each) => log.ever(each))
  const options = stage && more.length === 0 ? log.steady(stage) : undefined
  if (!options || options.concurrency === "adaptive" || options.maxKeys === 1) return undefined
  return OTHER_WAITS.some((each) => log.ever(each)) || log.stalledMs > 0 ? undefined : { options, stage }
}

export const priorityOf = ({ options }: Call) => PRIORITIES.indexOf(options.priority ?? "normal")

export const permitsOf = (calls: ReadonlyArray<Call>) =>
  calls.reduce((sum, { options }) => sum + (options.permits ?? 1), 0)
