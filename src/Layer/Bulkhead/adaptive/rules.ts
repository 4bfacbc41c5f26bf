/**
 * The adaptive limit's rules. The window is how many calls may be in flight, as a fraction. `timeout` is how long a try
 * may take, and Infinity if nothing bounds it. docs/reference/overload.md explains how they work together.
 */
import { LEAST_SERVED, type Observations } from "./estimates.ts"

/** In overload, aim for this many times the base latency: enough of a queue to keep every worker busy. */
export const TARGET_RATIO = 1.3
/** Latency may use this share of the room between the base and the timeout, which leaves the rest for slow calls. */
const SAFE_SHARE = 0.35
/** Latency is near the timeout above this share of it. */
export const NEAR_TIMEOUT = 0.7

const safeLatency = (base: number, timeout: number): number => base + SAFE_SHARE * Math.max(0, timeout - base)

export const targetLatency = (base: number, timeout: number): number =>
  Math.min(TARGET_RATIO * base, safeLatency(base, timeout))

/** By Little's law, how much the load could be scaled for the calls that are served to take `target`. */
const roomFor = ({ baseServed, latency, served }: Observations, target: number): number =>
  (Math.min(1, served / baseServed) * target) / latency

/** Whether latency is above the target by more than its `noise`. That may be a queue, or work that has become harder. */
export const isSlow = ({ base, latency }: Observations, timeout: number, noise: number): boolean => {
  const target = targetLatency(base, timeout)
  return latency > Math.max(target, Math.min(NEAR_TIMEOUT * timeout, target + noise))
}

/** A timeout is a stray if it took this many times as long as later calls. */
const STRAY_RATIO = 3

/**
 * A queue delays later calls too. So a call that hangs while later ones are served (`isOvertaken`) met a dead replica or
 * lost a packet. It says nothing about load, and sending less would not help.
 */
export const isStray = (ran: number, isOvertaken: boolean, servedLatency: number): boolean =>
  isOvertaken && ran > STRAY_RATIO * servedLatency

/** A dependency that has served nothing for this many times its base latency has gone silent. */
const SILENT_RATIO = 2

/**
 * Whether a caller who left after `lasted`, for a reason that we cannot see, was let down by the dependency. That counts
 * as a refusal: the call was not served, and the dependency is probably still working on it.
 */
export const wasLetDown = (lasted: number, silence: number, base: number): boolean =>
  base > 0 && lasted > base && silence > SILENT_RATIO * base

/** Every client adds the same few calls to its window. That is worth more to a small window, so shares even out. */
const FAIR_CALLS = 2
/** Below this share of the timeout they add one more, or a small difference in their bases would decide the shares. */
const AMPLE_TIME = 0.3
/** Those calls fade once latency is this many times the target, or a crowd of clients would keep the queue full. */
const CROWDED = 4
const FAIR_CALLS_NEAR_TIMEOUT = 0.5
/** One call in five round trips. */
export const LEAST_WINDOW = 0.2

/** In overload: keep in flight what is served in one target latency, and a few calls more. */
export const fittedWindow = (known: Observations, timeout: number): number => {
  const room = roomFor(known, TARGET_RATIO * known.base)
  const fair = FAIR_CALLS + Number(known.latency < AMPLE_TIME * timeout)
  const usual = known.load * room + fair * Math.min(1, CROWDED * room)
  if (timeout === Infinity) return usual
  const safeRoom = roomFor(known, safeLatency(known.base, timeout))
  return Math.min(usual, known.load * safeRoom + FAIR_CALLS_NEAR_TIMEOUT * Math.min(1, safeRoom))
}

/** Without overload, latency may reach this many times the base; a little more while the base is a guess. */
const LOOSE_RATIO = 2.4
const LOOSE_RATIO_UNPROBED = 3
/** Quick dependencies get more, since nobody notices it: up to this many times, within these bounds. */
const QUICK_RATIO = 6
const QUICK_LEAST_MS = 100
const QUICK_MOST_MS = 700

/** The latency that is tolerated without a second look. */
export const looseLatency = ({ base, probed }: Pick<Observations, "base" | "probed">): number => {
  const quick = Math.max(QUICK_LEAST_MS, Math.min(QUICK_RATIO * base, QUICK_MOST_MS))
  return Math.max((probed ? LOOSE_RATIO : LOOSE_RATIO_UNPROBED) * base, quick)
}

/** Without overload: a window several times what is in use, so that it multiplies with each round trip of a burst. */
export const roomyWindow = (known: Observations, timeout: number): number => {
  const loose = Math.min(NEAR_TIMEOUT * timeout, looseLatency(known))
  return known.load * roomFor(known, Math.max(targetLatency(known.base, timeout), loose))
}

/** While latency shows no queue, the window is at least this many times what is in use. */
const OPENING_RATIO = 2
/** Slow calls cannot afford many round trips. Their window is multiplied by one for each of these in a call, up to a bound. */
const OPENING_STEP_MS = 250
const MOST_OPENING = 16

/** While latency shows no queue. `sentLoad` is the load that the latest answer met, and `wanted` the load if nobody waited. */
export const openingWindow = (
  { latency, load }: Observations,
  timeout: number,
  sentLoad: number,
  wanted: number
): number => {
  const leap = Math.min(
    MOST_OPENING,
    latency / OPENING_STEP_MS,
    Math.max(OPENING_RATIO, (NEAR_TIMEOUT * timeout) / latency)
  )
  return Math.max(OPENING_RATIO * load, Math.min(wanted, leap * sentLoad))
}

/** Stands in for the timeout where there is none. */
const UNTIMED_MS = 10_000
const UNTIMED_ROUND_TRIPS = 3

const horizonOf = (latency: number, timeout: number): number =>
  timeout < Infinity ? timeout : Math.max(UNTIMED_MS, UNTIMED_ROUND_TRIPS * latency)

/** Calls may pass a full window at this many times the rate that has been served... */
const RATE_HEADROOM = 1.5
/** ...until as many are in flight as that rate serves in this share of the timeout. */
const RATE_HORIZON = 0.75

/** Without overload, the time between calls that pass a full window. `perMs` is the rate that has been served. */
export const gapPastWindow = (perMs: number, running: number, latency: number, timeout: number): number =>
  running < RATE_HORIZON * perMs * horizonOf(latency, timeout) ? 1 / (RATE_HEADROOM * perMs) : Infinity

export const FIRST_WINDOW = 20
/** Until the first answer, the window doubles this many times in one timeout. */
const COLD_DOUBLINGS = 16

/** How long the first calls must have gone unanswered for one more than `running` to start. Slow calls need many in flight. */
export const silenceFor = (running: number, timeout: number): number =>
  (timeout / COLD_DOUBLINGS) * Math.log2((Math.max(running, FIRST_WINDOW) + 1) / FIRST_WINDOW)

/** In an outage the latency is the timeout, and says nothing of when to look again. The gap is at most one of these. */
const LONGEST_GAP_MS = 2000
const LONGEST_GAP_BASES = 2

/** Below 1, a window is a gap from the start of one call to the start of the next. */
export const gapFor = (window: number, { base, latency }: Pick<Observations, "base" | "latency">): number =>
  window < 1 ? Math.min(latency / window, Math.max(LONGEST_GAP_MS, LONGEST_GAP_BASES * base)) : 0

/** With hardly a call served and hardly any sent, a probe has nothing to drain, and would only delay the recovery. */
export const isOutage = (window: number, { served }: Pick<Observations, "served">): boolean =>
  window < 1 && served < LEAST_SERVED

/** A burst may wait this long, or this many round trips if that is longer. */
const BURST_WAIT_MS = 1000
const BURST_ROUND_TRIPS = 10
/** However slow the calls, a waiter gets this share of the timeout. */
const LEAST_SPARE = 0.05

/** How long a call can wait and still end within one timeout. */
export const spareOf = (latency: number, timeout: number): number => Math.max(timeout - latency, LEAST_SPARE * timeout)

export const burstWait = (latency: number): number => Math.max(BURST_WAIT_MS, BURST_ROUND_TRIPS * latency)

/**
 * How long a call may wait for a window that cannot grow: for as long as it could still end in time. In a standing queue,
 * which would never drain, only as long as a call takes. Before the first answer `latency` is 0.
 */
export const patienceFor = (latency: number, timeout: number, isStanding: boolean): number => {
  const spare = spareOf(latency, timeout)
  if (latency === 0) return spare
  return isStanding ? Math.min(spare, latency) : timeout < Infinity ? spare : burstWait(latency)
}

const GROWTH_TIMEOUTS = 2

/** How long a call may wait for a window that is growing. After a `silence`, answers are known to take at least that long. */
export const growthPatience = (latency: number, base: number, timeout: number, silence: number): number => {
  if (latency === 0) return Infinity
  if (timeout < Infinity) return Math.max(burstWait(base), GROWTH_TIMEOUTS * timeout)
  return Math.max(burstWait(latency), Math.min(BURST_ROUND_TRIPS * silence, horizonOf(latency, timeout)))
}

/** Whether a call that has waited this long is being held back, and not just passing through a burst. */
export const isHeldBack = (waited: number, { base, latency }: Observations, timeout: number): boolean =>
  waited >= Math.min(spareOf(latency, timeout), Math.max(BURST_WAIT_MS, base))
