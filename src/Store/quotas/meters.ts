/** A key's state is one meter for each limit. These work on all of them together. */
import { EPSILON } from "../../internal/time/time.ts"
import { Bucket, CRUMB, type Meter, meterFor, restored } from "./algorithms.ts"
import type { QuotaLimit, QuotaReply } from "../index.ts"

export type { Meter }

export type Limits = ReadonlyArray<QuotaLimit>

/** The same in every limit, or one for each. */
export type Cost = number | ReadonlyArray<number>

export const costIn = (cost: Cost, index: number): number => (typeof cost === "number" ? cost : (cost[index] ?? 0))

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

/** Spends what is above zero, even past the limit, and refunds what is below. */
export const adjust = (
  first: Meter,
  limits: Limits,
  now: number,
  changes: Cost,
  takenAt: number,
  aheadMs: number = 0
): void =>
  unchain(first).forEach((meter, i) => {
    const change = costIn(changes, i)
    if (change > 0) meter.spend(limits[i]!, now, change, 0)
    else meter.refund(limits[i]!, now, -change, takenAt, aheadMs)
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

export const save = (first: Meter): Array<Array<number>> => unchain(first).map((meter) => meter.save())

export const load = (saved: ReadonlyArray<ReadonlyArray<number>>, limits: Limits): Meter =>
  chain(limits.map((limit, i) => restored(limit, saved[i] ?? [])))
