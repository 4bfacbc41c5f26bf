/** The bulkhead's decisions. */

import type { Verdict } from "../../internal/outcome.ts"
import type { LoadSignal } from "./adaptive/estimates.ts"
import type { Settings } from "./options.ts"

/** An adaptive bulkhead's own queue is bounded by time. This bounds its memory too. */
const ADAPTIVE_QUEUE = 10_000

export const queueSizeFor = ({ queue = ADAPTIVE_QUEUE }: Pick<Settings, "queue">): number => queue

/** A partition, as a call finds it. */
export interface Occupancy {
  readonly limit: number
  readonly running: number
  readonly queued: number
  /** The priority rank of the waiter that would be served last. */
  readonly lowestRank: number | undefined
}

/** `"displace"` queues the call in place of the last waiter. */
export type Arrival = "run" | "queue" | "displace" | "full"

/** Waiters are served the moment a permit is free, so a call that finds one overtakes nobody. */
export const onArrival = (
  { limit, lowestRank, queued, running }: Occupancy,
  settings: Pick<Settings, "queue" | "maxWait">,
  rank: number
): Arrival => {
  if (running < limit) return "run"
  if (settings.maxWait === 0) return "full"
  if (queued < queueSizeFor(settings)) return "queue"
  return rank > (lowestRank ?? Infinity) ? "displace" : "full"
}

/** No permit goes to a call that cannot end in time. Only an adaptive bulkhead knows `latency`; for others it is 0. */
export const isTooLate = (deadline: number, now: number, latency: number): boolean => deadline <= now + latency

/**
 * What an outcome tells an adaptive limit. `isRefusal` says that the dependency turned the call away. Any other failure
 * says nothing about load, and its latency is not that of real work.
 */
export const loadSignalOf = (verdict: Verdict, isRefusal: boolean): LoadSignal | undefined => {
  if (verdict === "success") return "served"
  if (verdict === "timeout") return "timedOut"
  return verdict === "failure" && isRefusal ? "refused" : undefined
}
