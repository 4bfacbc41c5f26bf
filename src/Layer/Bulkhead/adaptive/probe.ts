/**
 * The base latency cannot be seen while the dependency has a queue, and no one client can drain a queue that others
 * fill. So all clients in doubt probe at the same moments of the wall clock: each stops until its calls are mostly back,
 * and then sends slowly for a while. Those calls find the queue gone.
 */
import { EPSILON } from "../../../internal/time/time.ts"
import type { Observations } from "./rules.ts"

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

export class LimitProbe {
  /** The mean latency before it. */
  readonly latencyBefore: number
  /** Whether it is outside the slots, so that no other client joins it. */
  readonly isSolo: boolean
  /** Set if the probe before it measured nothing. */
  mustMeasure = false
  /** The measured calls that have ended, and the sum of their latencies. */
  calls = 0
  sum = 0
  private readonly begin: number
  private readonly runningBefore: number
  private readonly queueBefore: number
  private readonly gap: number
  /** Infinity while it drains. */
  private measureFrom = Infinity
  private until = Infinity
  private nextAt = Infinity
  private open = 0

  /** `begin` is when the slot began. */
  constructor(begin: number, running: number, { base, latency, load }: Observations, isSolo: boolean) {
    this.isSolo = isSolo
    this.begin = begin
    this.runningBefore = running
    this.latencyBefore = latency
    this.queueBefore = Math.max(0, latency - base)
    this.gap = latency / (PACE * load)
  }

  /** Ends the drain if it is time. `random` spreads the first calls of different clients. */
  advance(now: number, running: number, random: () => number): void {
    if (this.until < Infinity || now < this.drainEndsAt(running) - EPSILON) return
    const drained = now - this.begin
    this.measureFrom = Math.max(now + Math.min(SETTLE * drained, this.queueBefore), this.begin + SKEW_MS)
    this.until = this.measureFrom + Math.max(LEAST_MEASURED_MS, MEASURE * drained)
    this.nextAt = now + random() * this.gap
    // A client so small that its pace misses the probe would never learn that its base is too low.
    if (this.gap > this.until - this.measureFrom && this.mustMeasure)
      this.nextAt = this.measureFrom + random() * (this.until - this.measureFrom)
  }

  /** Whether it decides when calls start. */
  holdsBack(now: number): boolean {
    return now < this.until - EPSILON
  }

  /** When it next lets a call start, or may have something else to say. */
  opensAt(running: number): number {
    return this.until === Infinity ? this.drainEndsAt(running) : Math.min(this.nextAt, this.until)
  }

  /** Notes that a call starts. True if that call is measured, and must be passed to `end`. */
  start(now: number): boolean {
    this.nextAt = Math.max(this.nextAt, now - CATCH_UP * this.latencyBefore) + this.gap
    if (now < this.measureFrom) return false
    this.open++
    return true
  }

  end(latency: number | undefined): void {
    this.open--
    if (latency === undefined) return
    this.calls++
    this.sum += latency
  }

  isOver(now: number): boolean {
    if (this.holdsBack(now)) return false
    return this.open === 0 || now > this.until + Math.max(SLOT_MS, HUNG_ROUND_TRIPS * this.latencyBefore)
  }

  private drainEndsAt(running: number): number {
    return this.begin + (running <= DRAINED_SHARE * this.runningBefore ? LEAST_DRAIN : MOST_DRAIN) * this.latencyBefore
  }
}
