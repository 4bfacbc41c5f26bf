import type { Estimates } from "./estimates.ts"
import { SLOT_MS } from "./probe.ts"

/** A proof of overload, and a standing queue, hold for this many round trips, but no less than these times. */
const PROOF_ROUND_TRIPS = 4
const STRAINED_MS = SLOT_MS
const STANDING_MS = 1000
/** A queue at the dependency is proof for only this many round trips, since work that has become easier looks the same. */
const QUEUE_ROUND_TRIPS = 2

/** The proof that a dependency is overloaded. Only while that proof holds may the window shrink. */
export class Overload {
  private readonly known: Estimates
  private strainedAt = -Infinity
  private queuedAt = -Infinity
  /** For each priority, when a waiter was last shed. */
  private readonly shedAt: Array<number> = []

  constructor(known: Estimates) {
    this.known = known
  }

  holds(now: number): boolean {
    return (
      this.isRecent(this.strainedAt, now, STRAINED_MS) ||
      now - this.queuedAt < Math.max(STANDING_MS, QUEUE_ROUND_TRIPS * this.known.base)
    )
  }

  /** Calls fail, or are about to time out. */
  strained(now: number): void {
    this.strainedAt = now
  }

  /** Calls queue at the dependency. */
  queued(now: number): void {
    this.queuedAt = now
  }

  /** Sending less has not helped. */
  disproved(): void {
    this.strainedAt = this.queuedAt = -Infinity
  }

  /** A call got no permit. That shows that an overload goes on, but never that one has begun. */
  shed(now: number, rank: number): void {
    this.shedAt[rank] = now
    if (this.holds(now)) this.strainedAt = now
  }

  /** Whether a call of this priority, or of any, has lately been shed. */
  wasShed(now: number, rank?: number): boolean {
    return this.shedAt.some((at, of) => of === (rank ?? of) && this.isRecent(at, now, STANDING_MS))
  }

  private isRecent(at: number, now: number, leastMs: number): boolean {
    return now - at < Math.max(leastMs, PROOF_ROUND_TRIPS * this.known.latency)
  }
}
