/** The four algorithms, as arithmetic on a time that the caller supplies. */
import { EPSILON } from "../../internal/time/time.ts"
import type { QuotaLimit } from "../index.ts"

/** Absorbs the rounding in sums of fractional costs. */
export const CRUMB = 1e-9

export interface Meter {
  /** The meter of the next limit. A chain takes less memory than an array for each key. */
  next: Meter | undefined
  used(limit: QuotaLimit, now: number): number
  wait(limit: QuotaLimit, now: number, cost: number): number
  /** `late` is how long ago the call was due. */
  spend(limit: QuotaLimit, now: number, cost: number, late: number): void
  /** In a store, `now` is the time of the latest booking, which may be `aheadMs` in the future. */
  refund(limit: QuotaLimit, now: number, cost: number, takenAt: number, aheadMs: number): void
  resetAfter(limit: QuotaLimit, now: number): number
  copy(): Meter
  /** What is spent, and then its time, or for a log each time and cost. */
  save(): Array<number>
}

/** Both buckets: what is spent drains at the limit's rate. A leaky bucket admits a call only when it is empty. */
export class Bucket implements Meter {
  next: Meter | undefined = undefined
  private spent: number
  private at: number

  constructor(spent: number, at: number) {
    this.spent = spent
    this.at = at
  }

  used(limit: QuotaLimit, now: number): number {
    return Math.max(0, this.spent - ((now - this.at) * limit.limit) / limit.per)
  }

  wait(limit: QuotaLimit, now: number, cost: number): number {
    const over = this.used(limit, now) - (limit.algorithm === "leaky-bucket" ? 0 : limit.burst - cost)
    return over <= CRUMB ? 0 : (over * limit.per) / limit.limit
  }

  spend(limit: QuotaLimit, now: number, cost: number, late: number): void {
    const at = Math.max(this.at, now - late)
    this.spent = this.used(limit, at) + cost
    this.at = at
  }

  /** Calls that are booked later stay counted. Otherwise new calls would start on top of them, past the burst. */
  refund(limit: QuotaLimit, now: number, cost: number, takenAt: number, aheadMs: number): void {
    const used = this.used(limit, now)
    const bookedLater = (Math.max(0, Math.min(aheadMs, now - takenAt)) * limit.limit) / limit.per
    this.spent = Math.max(Math.min(used, bookedLater), used - cost)
    this.at = now
  }

  resetAfter(limit: QuotaLimit, now: number): number {
    return (this.used(limit, now) * limit.per) / limit.limit
  }

  copy(): Meter {
    return new Bucket(this.spent, this.at)
  }

  save(): Array<number> {
    return [this.spent, this.at]
  }
}

/** A window starts with the first call after the last one ended, so keys do not all reset at the same moment. */
class FixedWindow implements Meter {
  next: Meter | undefined = undefined
  private spent: number
  private start: number

  constructor(spent: number, start: number) {
    this.spent = spent
    this.start = start
  }

  used(limit: QuotaLimit, now: number): number {
    return now >= this.start + limit.per - EPSILON ? 0 : this.spent
  }

  wait(limit: QuotaLimit, now: number, cost: number): number {
    return this.used(limit, now) + cost <= limit.limit + CRUMB ? 0 : this.resetAfter(limit, now)
  }

  spend(limit: QuotaLimit, now: number, cost: number): void {
    const used = this.used(limit, now)
    if (used === 0) this.start = now
    this.spent = used + cost
  }

  refund(_limit: QuotaLimit, _now: number, cost: number, takenAt: number): void {
    if (takenAt >= this.start) this.spent = Math.max(0, this.spent - cost)
  }

  resetAfter(limit: QuotaLimit, now: number): number {
    return this.used(limit, now) === 0 ? 0 : this.start + limit.per - now
  }

  copy(): Meter {
    return new FixedWindow(this.spent, this.start)
  }

  save(): Array<number> {
    return [this.spent, this.start]
  }
}

/** An exact log of the calls in the last `per`: the usual estimate from two windows can admit too many. */
class SlidingWindow implements Meter {
  next: Meter | undefined = undefined
  /** Pairs of time and cost, live from `head` on. */
  private log: Array<number>
  private head = 0
  private spent: number

  constructor(log: Array<number>, spent: number) {
    this.log = log
    this.spent = spent
  }

  used(limit: QuotaLimit, now: number): number {
    const log = this.log
    for (; this.head < log.length && now >= log[this.head]! + limit.per - EPSILON; this.head += 2) {
      this.spent -= log[this.head + 1]!
    }
    if (this.head > 0 && this.head * 2 >= log.length) {
      this.log = log.slice(this.head)
      this.head = 0
    }
    if (this.log.length === 0) this.spent = 0
    return this.spent
  }

  wait(limit: QuotaLimit, now: number, cost: number): number {
    let over = this.used(limit, now) + cost - limit.limit
    let until = now
    for (let i = this.head; over > CRUMB && i < this.log.length; i += 2) {
      until = this.log[i]! + limit.per
      over -= this.log[i + 1]!
    }
    return until - now
  }

  spend(limit: QuotaLimit, now: number, cost: number): void {
    this.spent = this.used(limit, now) + cost
    if (this.log.length > this.head && this.log.at(-2) === now) this.log[this.log.length - 1]! += cost
    else if (cost > 0) this.log.push(now, cost)
  }

  refund(_limit: QuotaLimit, _now: number, cost: number, takenAt: number): void {
    for (let i = this.log.length - 2, left = cost; left > CRUMB && i >= this.head && this.log[i]! >= takenAt; i -= 2) {
      if (this.log[i] !== takenAt) continue
      const part = Math.min(left, this.log[i + 1]!)
      left -= part
      this.spent -= part
      if ((this.log[i + 1]! -= part) <= CRUMB) this.log.splice(i, 2)
    }
  }

  resetAfter(limit: QuotaLimit, now: number): number {
    return this.used(limit, now) === 0 ? 0 : this.log.at(-2)! + limit.per - now
  }

  copy(): Meter {
    return new SlidingWindow(this.log.slice(this.head), this.spent)
  }

  save(): Array<number> {
    return [this.spent].concat(this.log.slice(this.head))
  }
}

export const meterFor = ({ algorithm }: QuotaLimit, spent: number, now: number): Meter =>
  algorithm === "sliding-window"
    ? new SlidingWindow(spent > 0 ? [now, spent] : [], spent)
    : algorithm === "fixed-window"
      ? new FixedWindow(spent, now)
      : new Bucket(spent, now)

export const restored = (limit: QuotaLimit, [spent = 0, ...rest]: ReadonlyArray<number>): Meter =>
  limit.algorithm === "sliding-window" ? new SlidingWindow(rest, spent) : meterFor(limit, spent, rest[0] ?? 0)
