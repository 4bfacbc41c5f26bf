/**
 * The adaptive limit's rules. The window is how many calls may be in flight, as a fraction. `timeout` is how long a try
 * may take, and Infinity if nothing bounds it. docs/overload.md explains how they work together.
 */
import type { Estimates } from "./estimates.ts"

export type Observations = Pick<Estimates, "base" | "latency" | "load" | "served">

/** In overload, aim for this many times the base latency: enough of a queue to keep every worker busy. */
export const TARGET_RATIO = 1.3
/** Latency may use this share of the room between the base and the timeout, which leaves the rest for slow calls. */
const SAFE_SHARE = 0.35
/** A mean latency above this share of the timeout proves overload. */
const NEAR_TIMEOUT = 0.7
/** So does serving less than this share of calls. */
const LEAST_SERVED = 0.75

const safeLatency = (base: number, timeout: number): number => base + SAFE_SHARE * Math.max(0, timeout - base)

export const targetLatency = (base: number, timeout: number): number =>
  Math.min(TARGET_RATIO * base, safeLatency(base, timeout))

/** By Little's law, how much the load could be scaled for the calls that are served to take `target`. */
const roomFor = ({ latency, served }: Observations, target: number): number => (served * target) / latency

/**
 * Slowness alone is no proof of overload: the work may just have become harder. Failures are, and latency near the
 * timeout. Once overload is proved, a latency above the target by more than its `noise` shows that it goes on.
 */
export const showsOverload = (known: Observations, timeout: number, isOverloaded: boolean, noise: number): boolean => {
  const target = targetLatency(known.base, timeout)
  const tooSlow = Math.max(target, Math.min(NEAR_TIMEOUT * timeout, isOverloaded ? target + noise : Infinity))
  return known.served < LEAST_SERVED || known.latency > tooSlow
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

/** Until the dependency first slows or fails, the window is at least this many times what is in use. */
export const OPENING_RATIO = 2

/** Every client adds the same few calls to its window. That is worth more to a small window, so shares even out. */
const FAIR_CALLS = 2
/** Large windows add one more, or a small difference in their bases would decide the shares. */
const LARGE_WINDOW = 8
/** Those calls fade once latency is this many times the target, or a crowd of clients would keep the queue full. */
const CROWDED = 4
const FAIR_CALLS_NEAR_TIMEOUT = 0.5
/** One call in five round trips. */
export const LEAST_WINDOW = 0.2

/** In overload: keep in flight what is served in one target latency, and a few calls more. */
export const fittedWindow = (known: Observations, timeout: number): number => {
  const room = roomFor(known, TARGET_RATIO * known.base)
  const fair = FAIR_CALLS + Number(known.load > LARGE_WINDOW)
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

/** Without overload: a window several times what is in use, so that it multiplies with each round trip of a burst. */
export const roomyWindow = (known: Observations & Pick<Estimates, "probed">, timeout: number): number => {
  const { base, probed } = known
  const quick = Math.max(QUICK_LEAST_MS, Math.min(QUICK_RATIO * base, QUICK_MOST_MS))
  const loose = Math.min(NEAR_TIMEOUT * timeout, Math.max((probed ? LOOSE_RATIO : LOOSE_RATIO_UNPROBED) * base, quick))
  return known.load * roomFor(known, Math.max(targetLatency(base, timeout), loose))
}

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

/**
 * How long a call may wait. In a standing queue, which would never drain, that is as long as a call takes. Before the
 * first answer `latency` is 0, and only the timeout bounds it.
 */
export const patienceFor = (latency: number, timeout: number, isStanding: boolean): number => {
  const spare = Math.max(timeout - latency, LEAST_SPARE * timeout)
  if (latency === 0) return spare
  return Math.min(spare, isStanding ? latency : Math.max(BURST_WAIT_MS, BURST_ROUND_TRIPS * latency))
}
