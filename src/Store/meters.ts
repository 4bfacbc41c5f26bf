/** The four algorithms, as arithmetic on a time that the caller supplies. A key's state is one meter for each limit. */
import { EPSILON } from "../internal/time.ts"
import type { QuotaLimit, QuotaReply } from "./index.ts"

type Limits = ReadonlyArray<QuotaLimit>

/** The same in every limit, or one for each. */
export type Cost = number | ReadonlyArray<number>

export const costIn = (cost: Cost, index: number): number => (typeof cost === "number" ? cost : (cost[index] ?? 0))

/** Absorbs the rounding in sums of fractional costs. */
const CRUMB = 1e-9

export interface Meter {
  /** The meter of the next limit. A chain takes less memory than an array for each key. */
  next: Meter | undefined
  used(limit: QuotaLimit, now: number): number
  wait(limit: QuotaLimit, now: number, cost: number): number
  /** `late` is how long ago the call was due. */
  spend(limit: QuotaLimit, now: number, cost: number, late: number): void
  refund(limit: QuotaLimit, now: number, cost: number, takenAt: number): void
  resetAfter(limit: QuotaLimit, now: number): number
  copy(): Meter
}

/** Both buckets: what is spent drains at the limit's rate. A leaky bucket admits a call only when it is empty. */
class Bucket implements Meter {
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

  refund(limit: QuotaLimit, now: number, cost: number): void {
    this.spent = Math.max(0, this.used(limit, now) - cost)
    this.at = now
  }

  resetAfter(limit: QuotaLimit, now: number): number {
    return (this.used(limit, now) * limit.per) / limit.limit
  }

  copy(): Meter {
    return new Bucket(this.spent, this.at)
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
    if (cost > 0) this.log.push(now, cost)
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
}

const meterFor = ({ algorithm }: QuotaLimit, spent: number, now: number): Meter =>
  algorithm === "sliding-window"
    ? new SlidingWindow(spent > 0 ? [now, spent] : [], spent)
    : algorithm === "fixed-window"
      ? new FixedWindow(spent, now)
      : new Bucket(spent, now)

const chain = (meters: ReadonlyArray<Meter>): Meter => {
  for (let i = 1; i < meters.length; i++) meters[i - 1]!.next = meters[i]
  return meters[0]!
}

const unchain = (first: Meter): Array<Meter> => {
  const meters: Array<Meter> = []
  for (let meter: Meter | undefined = first; meter !== undefined; meter = meter.next) meters.push(meter)
  return meters
}

export const make = (limits: Limits, now: number): Meter => chain(limits.map((limit) => meterFor(limit, 0, now)))

export const copy = (first: Meter): Meter => chain(unchain(first).map((meter) => meter.copy()))

/** The time until `cost` fits every limit; zero if it does now. */
export const wait = (first: Meter, limits: Limits, now: number, cost: Cost): number => {
  let longest = 0
  for (let meter: Meter | undefined = first, i = 0; meter !== undefined; meter = meter.next, i++) {
    longest = Math.max(longest, meter.wait(limits[i]!, now, costIn(cost, i)))
  }
  return longest <= EPSILON ? 0 : longest
}

export const spend = (first: Meter, limits: Limits, now: number, cost: Cost, late: number = 0): void => {
  for (let meter: Meter | undefined = first, i = 0; meter !== undefined; meter = meter.next, i++) {
    meter.spend(limits[i]!, now, costIn(cost, i), late)
  }
}

export const refund = (first: Meter, limits: Limits, now: number, cost: Cost, takenAt: number): void =>
  unchain(first).forEach((meter, i) => meter.refund(limits[i]!, now, costIn(cost, i), takenAt))

/** Spends what is above zero, even past the limit, and refunds what is below. */
export const adjust = (first: Meter, limits: Limits, now: number, changes: Cost, takenAt: number): void =>
  unchain(first).forEach((meter, i) => {
    const change = costIn(changes, i)
    if (change > 0) meter.spend(limits[i]!, now, change, 0)
    else meter.refund(limits[i]!, now, -change, takenAt)
  })

/** As `wait`, for a call that comes after others that cost `ahead`. In a window it may be too short. */
export const waitBehind = (first: Meter, limits: Limits, now: number, cost: Cost, ahead: Cost): number => {
  const waits = unchain(first).map((meter, i) => {
    const [limit, before] = [limits[i]!, costIn(ahead, i)]
    const spacing = limit.algorithm === "leaky-bucket" ? (before * limit.per) / limit.limit : 0
    return meter.wait(limit, now, costIn(cost, i) + before) + spacing
  })
  const longest = Math.max(...waits)
  return longest <= EPSILON ? 0 : longest
}

export const isUnspent = (first: Meter, limits: Limits, now: number): boolean => {
  for (let meter: Meter | undefined = first, i = 0; meter !== undefined; meter = meter.next, i++) {
    if (meter.used(limits[i]!, now) > CRUMB) return false
  }
  return true
}

export const usage = (first: Meter, limits: Limits, now: number): QuotaReply["limits"] =>
  unchain(first).map((meter, i) => ({
    used: meter.used(limits[i]!, now),
    resetAfterMs: meter.resetAfter(limits[i]!, now)
  }))

/** Carries what is spent over to new limits, up to what each can hold. Limits of one unit are matched by period, then by place. */
export const migrate = (first: Meter, from: Limits, to: Limits, now: number): Meter => {
  const meters = unchain(first)
  return chain(
    to.map((limit, place) => {
      const isLike = (old: QuotaLimit | undefined): boolean => old?.per === limit.per && old.unit === limit.unit
      const like = isLike(from[place]) ? place : from.findIndex(isLike)
      const near = Math.min(place, from.length - 1)
      const index =
        like >= 0 ? like : from[near]!.unit === limit.unit ? near : from.findIndex(({ unit }) => unit === limit.unit)
      if (index < 0) return meterFor(limit, 0, now)
      const used = meters[index]!.used(from[index]!, now)
      const sameWindow = used > 0 && limit.algorithm === from[index]!.algorithm && !(meters[index] instanceof Bucket)
      return sameWindow ? meters[index]!.copy() : meterFor(limit, Math.min(used, limit.burst), now)
    })
  )
}

/** Meters that had this usage `at` that time. A sliding window's calls are all taken to be as late as its last. */
export const fromUsage = (usages: QuotaReply["limits"], limits: Limits, at: number): Meter =>
  chain(
    limits.map((limit, i) => {
      const { resetAfterMs = 0, used = 0 } = usages[i] ?? {}
      return meterFor(limit, used, limit.algorithm.endsWith("window") ? at + resetAfterMs - limit.per : at)
    })
  )

/** For each limit, a copy of the meter that has spent more. */
export const fuller = (first: Meter, second: Meter, limits: Limits, now: number): Meter => {
  const others = unchain(second)
  const fullest = (meter: Meter, i: number): Meter =>
    meter.used(limits[i]!, now) >= others[i]!.used(limits[i]!, now) ? meter : others[i]!
  return chain(unchain(first).map((meter, i) => fullest(meter, i).copy()))
}
