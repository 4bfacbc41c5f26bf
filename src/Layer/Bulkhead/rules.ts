/** The bulkhead's decisions. */

import type { Verdict } from "../../internal/call/outcome.ts"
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
}

/** When the queue is `"crowded"`, the call can only take another's place. */
export type Arrival = "run" | "queue" | "crowded" | "full"

export const mayWait = (settings: Pick<Settings, "queue" | "maxWait">): boolean =>
  settings.maxWait > 0 && queueSizeFor(settings) > 0

/** The most permits that one call could ever have. */
export const mostPermitsFor = ({
  concurrency,
  maxConcurrency
}: Pick<Settings, "concurrency" | "maxConcurrency">): number =>
  concurrency === "adaptive" ? maxConcurrency : concurrency

/** For a call that would overtake a waiter, pass a `limit` of 0. */
export const onArrival = (
  { limit, queued, running }: Occupancy,
  settings: Pick<Settings, "queue" | "maxWait">,
  permits: number = 1
): Arrival => {
  if (running + permits <= limit) return "run"
  if (settings.maxWait === 0) return "full"
  return queued < queueSizeFor(settings) ? "queue" : "crowded"
}

/** Whether a tenant that already holds an even share would take one of the last few permits. `holders` counts the tenants that hold any. */
export const takesReserve = (
  { limit, running }: Pick<Occupancy, "limit" | "running">,
  held: number,
  holders: number,
  permits: number
): boolean => {
  const reserve = Math.min(Math.floor(limit / 2), Math.ceil(0.75 * Math.sqrt(limit)))
  return held >= limit / (holders + 1) && running + permits > limit - reserve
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

/** A process that has more than its share keeps a shared permit for this many round trips, but no less than this time. */
const TENURE_ROUND_TRIPS = 25
const LEAST_TENURE_MS = 300
/** Any other keeps it this many times as long. It cannot see every process that waits. */
const FAIR_TENURES = 4

/** Whether a shared permit that this process has had for `age` may go to its next waiter, without asking the store. */
export const mayHandOn = (
  age: number,
  { limit, running }: Pick<Occupancy, "limit" | "running">,
  { lagMs, rivalLagMs, rivals }: { readonly lagMs: number; readonly rivals: number; readonly rivalLagMs: number }
): boolean => {
  const tenure = Math.max(LEAST_TENURE_MS, TENURE_ROUND_TRIPS * Math.max(lagMs, rivalLagMs))
  return running < limit && age < tenure * (running + 1 > limit / (rivals + 1) ? 1 : FAIR_TENURES)
}

/** Whether a call can never get `weight` permits, if the holders of `stuck` permits never end. */
export const isDeadlocked = (
  { limit, running }: Pick<Occupancy, "limit" | "running">,
  stuck: number,
  weight: number
): boolean => stuck >= running && running + weight > limit
