/**
 * The base latency cannot be seen while the dependency has a queue, and no one client can drain a queue that others
 * fill. So all clients in doubt probe at the same moments of the wall clock: each stops until its calls are mostly back,
 * and then sends slowly for a while. Those calls find the queue gone.
 */
import { EPSILON } from "../../../internal/time/time.ts"
import type { LoadSignal, Observations } from "./estimates.ts"
import { TARGET_RATIO } from "./rules.ts"

/** Probes start when the wall clock passes a multiple of this. */
export const SLOT_MS = 5000
/** No call is measured until this long into the slot, for the clients whose clocks are behind. */
const SKEW_MS = 200
/** The drain lasts at least and at most this many round trips, and between them until this share of calls is left. */
const LEAST_DRAIN = 0.8
const MOST_DRAIN = 4
const DRAINED_SHARE = 1 / 3
/** Then calls go at this share of the earlier throughput. */
const PACE = 0.6
/** As shares of the drain's length: the time for the rest of the queue to go, and the time in which calls are measured. */
const SETTLE = 0.5
const MEASURE = 0.5
const LEAST_MEASURED_MS = 300
/** To judge refusals, it measures this many calls, if they go out within this time or `MOST_DRAIN` round trips. */
const REFUSAL_CALLS = 20
const MOST_MEASURED_MS = 1000
/** A probe on its own sends by the rate that was served, but takes that as at least this share of the rate that was sent. */
const LEAST_SERVED_PACE = 0.3
/** Refusals have nothing to do with load if at least this share of them is left in a probe. A slot's pace is quicker. */
const LASTING_REFUSALS = 0.35
const LASTING_IN_SLOT = 0.7
/** If no call was being held back, latency must fall this many times further, since a wrong verdict could only do harm. */
const IDLE_DOUBT = 1.6
/** Latency has stayed if this share of it is left. */
const STAYED = 0.7
/** A start that was late by up to this share of a round trip is made up for. */
const CATCH_UP = 0.25
/** Calls that have not ended this many round trips after the probe are taken for hung, and left out. */
const HUNG_ROUND_TRIPS = 30

const ROUND_TRIPS_APART = 3
/** A base that two probes agree on is checked again only after this many times its length. */
const CONFIRMED_APART = 30

/** Slow calls probe less often. Periods are powers of two, so that the slots of different clients still coincide. */
export const isProbeSlot = (slot: number, latency: number, confirmedBase: number = 0): boolean => {
  const period = Math.max(SLOT_MS, ROUND_TRIPS_APART * latency, CONFIRMED_APART * confirmedBase)
  return slot % 2 ** Math.ceil(Math.log2(period / SLOT_MS)) === 0
}

/** Whether the calls that a probe delays still have ample time. A probe takes a few round trips, and some time of its own. */
export const isAffordable = (latency: number, timeout: number): boolean => MOST_DRAIN * latency + 2 * SKEW_MS < timeout

/** Why a probe runs. */
export interface Occasion {
  /** Whether it is outside the slots, so that no other client joins it. */
  readonly isSolo: boolean
  /** Whether calls were being held back. */
  readonly isPressed: boolean
  /** Whether a fall in latency would prove overload. It does not after a short pause, or with hardly any load. */
  readonly mayConvict: boolean
  /** Whether it must measure a call, however slow its pace. */
  readonly mustMeasure: boolean
  /** Whether calls were waiting before it, or overload was already proved. */
  readonly hasBacklog: boolean
  /** Whether its pace goes on until the measured calls are back. */
  readonly awaitsVerdict: boolean
  /** Whether it measures enough calls to judge refusals by. */
  readonly countsRefusals: boolean
}

export class LimitProbe {
  readonly occasion: Occasion
  /** The mean latency before it. */
  readonly latencyBefore: number
  /** The same, once the calls from before it have come back. */
  latencyUnderLoad: number
  /** When it stops measuring. Infinity while it drains. */
  until = Infinity
  /** The measured calls that have ended, and the sum of their latencies. */
  calls = 0
  sum = 0
  /** When the refused calls were sent, and the first and the last that were served. */
  private readonly refusedAt: Array<number> = []
  private firstServedAt = Infinity
  private lastServedAt = -Infinity
  private readonly servedBefore: number
  private readonly begin: number
  private readonly runningBefore: number
  private readonly queueBefore: number
  private readonly gap: number
  /** Infinity while it drains. */
  private measureFrom = Infinity
  private nextAt = Infinity
  private open = 0

  /** `begin` is when the slot began. */
  constructor(
    begin: number,
    running: number,
    { base, baseServed, latency, load, served }: Observations,
    occasion: Occasion
  ) {
    this.occasion = occasion
    this.servedBefore = served
    this.begin = begin
    this.runningBefore = running
    this.latencyBefore = this.latencyUnderLoad = latency
    // The base may be too high. A probe that trusted it would measure too early, and so confirm it.
    this.queueBefore = Math.max(0, latency - base / 2)
    const share = occasion.isSolo ? Math.max(LEAST_SERVED_PACE, Math.min(1, served / baseServed)) : 1
    this.gap = latency / (PACE * share * load)
  }

  /** Ends the drain if it is time. `random` spreads the first calls of different clients. */
  advance(now: number, running: number, random: () => number): void {
    if (this.until < Infinity || now < this.drainEndsAt(running) - EPSILON) return
    const drained = now - this.begin
    this.measureFrom = Math.max(now + Math.min(SETTLE * drained, this.queueBefore), this.begin + SKEW_MS)
    const longest = Math.max(MOST_MEASURED_MS, MOST_DRAIN * this.latencyBefore)
    const counting = this.occasion.countsRefusals ? Math.min(longest, REFUSAL_CALLS * this.gap) : 0
    this.until = this.measureFrom + Math.max(LEAST_MEASURED_MS, MEASURE * drained, counting)
    this.nextAt = now + random() * this.gap
    // A client so small that its pace misses the probe would never learn that its base is too low.
    if (this.gap > this.until - this.measureFrom && this.occasion.mustMeasure)
      this.nextAt = this.measureFrom + random() * (this.until - this.measureFrom)
  }

  /** Whether it decides when calls start. */
  holdsBack(now: number): boolean {
    return now < this.pacesUntil - EPSILON
  }

  /** When it next lets a call start, or may have something else to say. */
  opensAt(running: number): number {
    return this.until === Infinity ? this.drainEndsAt(running) : Math.min(this.nextAt, this.pacesUntil)
  }

  /** Notes that a call starts. True if that call is measured, and must be passed to `end`. */
  start(now: number): boolean {
    this.nextAt = Math.max(this.nextAt, now - CATCH_UP * this.latencyBefore) + this.gap
    if (now < this.measureFrom || now >= this.until) return false
    this.open++
    return true
  }

  end(signal: LoadSignal | undefined, latency: number, sentAt: number): void {
    this.open--
    if (signal === "refused") this.refusedAt.push(sentAt)
    if (signal !== "served") return
    this.firstServedAt = Math.min(this.firstServedAt, sentAt)
    this.lastServedAt = Math.max(this.lastServedAt, sentAt)
    this.calls++
    this.sum += latency
  }

  get mean(): number {
    return this.sum / this.calls
  }

  /** Latency that falls when the load does was time in a queue. */
  hasFallen(noise: number): boolean {
    const { latencyBefore, latencyUnderLoad, occasion } = this
    const before = occasion.isPressed ? latencyUnderLoad : Math.min(latencyUnderLoad, latencyBefore) / IDLE_DOUBT
    return occasion.mayConvict && before > TARGET_RATIO * this.mean + noise
  }

  get hasStayed(): boolean {
    return this.mean > STAYED * this.latencyUnderLoad
  }

  /** The share of calls that was served. */
  get served(): number {
    return (this.calls - 1) / (this.calls - 1 + this.refused)
  }

  /** The share of calls that is served at any load, if refusals went on though the load had fallen. */
  get servedAnyway(): number | undefined {
    const { refused, served, servedBefore } = this
    const lasting = this.occasion.isSolo ? LASTING_REFUSALS : LASTING_IN_SLOT
    const haveLasted = refused > 1 && 1 - served > lasting * (1 - servedBefore)
    return haveLasted ? Math.min(served, (served + servedBefore) / 2) : undefined
  }

  isOver(now: number): boolean {
    if (this.holdsBack(now)) return false
    return this.open === 0 || now > this.until + Math.max(SLOT_MS, HUNG_ROUND_TRIPS * this.latencyBefore)
  }

  /** A window that no verdict has fitted yet would let all waiters out at once. So the pace goes on while the verdict is awaited. */
  private get pacesUntil(): number {
    return (
      this.until +
      (this.occasion.awaitsVerdict && this.open > 0 ? Math.max(this.latencyBefore, this.latencyUnderLoad) : 0)
    )
  }

  /** Only refusals between two served calls count. A run of them at either end is a quota that was spent. */
  private get refused(): number {
    return this.refusedAt.filter((at) => at > this.firstServedAt && at < this.lastServedAt).length
  }

  private drainEndsAt(running: number): number {
    return this.begin + (running <= DRAINED_SHARE * this.runningBefore ? LEAST_DRAIN : MOST_DRAIN) * this.latencyBefore
  }
}
