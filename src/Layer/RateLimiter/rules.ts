/** The rate limiter's decisions, on top of the meters' arithmetic. */
import type { RateLimitError } from "../../Errors.ts"
import type { Verdict } from "../../internal/call/outcome.ts"
import { EPSILON } from "../../internal/time/time.ts"
import type { QuotaLimit, QuotaReply } from "../../Store/index.ts"
import { LONGEST_MS } from "../../Store/longest.ts"
import * as Meters from "../../Store/quotas/meters.ts"
import type { CallCost, Settings } from "./options.ts"

/** A quota as it stands. */
export interface RateLimiterState {
  /** The whole units left, in the tightest limit. */
  readonly remaining: number
  /** The time until every limit is unspent again. */
  readonly resetAfterMs: number
  /** What is left of a pause; 0 if there is none. */
  readonly pausedForMs: number
  /** The calls that wait in this process. */
  readonly queued: number
  /** Each limit, in the order given. */
  readonly limits: ReadonlyArray<{
    readonly unit?: string
    readonly limit: number
    readonly perMs: number
    readonly remaining: number
    readonly resetAfterMs: number
  }>
}

/** Absorbs the rounding in what a meter has used, before it is floored to whole units. */
const ROUNDING = 1e-6

export const stateOf = (limits: ReadonlyArray<QuotaLimit>, reply: QuotaReply, queued: number): RateLimiterState => {
  const each = reply.limits.slice(0, limits.length).map(({ resetAfterMs, used }, index) => {
    const { algorithm, burst, limit, per, unit } = limits[index]!
    const remaining = Math.max(0, Math.floor((algorithm === "leaky-bucket" ? 1 : burst) - used + ROUNDING))
    return { ...(unit !== undefined && { unit }), limit, perMs: per, remaining, resetAfterMs }
  })
  return {
    remaining: reply.pausedForMs > 0 ? 0 : Math.min(...each.map((limit) => limit.remaining)),
    resetAfterMs: Math.max(reply.pausedForMs, ...each.map((limit) => limit.resetAfterMs)),
    pausedForMs: reply.pausedForMs,
    queued,
    limits: each
  }
}

/** What `cost` comes to in each limit. A limit that it does not name is charged `otherwise`, or by default as the options say. */
export const costsOf = (limits: ReadonlyArray<QuotaLimit>, cost: CallCost, otherwise?: Meters.Cost): Meters.Cost => {
  if (typeof cost === "number" && limits.every(({ unit }) => unit === undefined)) return cost
  return limits.map(({ unit }, index) => {
    const named =
      typeof cost === "number"
        ? unit === undefined
          ? cost
          : undefined
        : unit !== undefined && Object.hasOwn(cost, unit)
          ? cost[unit]
          : undefined
    return named ?? Meters.costIn(otherwise ?? Number(unit === undefined), index)
  })
}

/** A unit in `cost` that none of the limits has. */
export const unknownUnit = (limits: ReadonlyArray<QuotaLimit>, cost: CallCost): string | undefined =>
  typeof cost === "number" ? undefined : Object.keys(cost).find((name) => !limits.some(({ unit }) => unit === name))

/** A debt is at most a hundred years' worth. In a sum with a larger one, other calls' costs would be rounded away. */
export const bounded = ({ burst, limit, per }: QuotaLimit, cost: number): number =>
  Math.min(cost, burst + (limit * LONGEST_MS) / per)

/** Whether the cost can never fit. */
export const isTooHigh = (limits: ReadonlyArray<QuotaLimit>, cost: Meters.Cost): boolean =>
  limits.some(({ burst }, index) => Meters.costIn(cost, index) > burst)

/** The latest that a call which arrives `now` may start. */
export const latestStart = (now: number, maxWait: number, deadline: number): number =>
  Math.min(now + maxWait + EPSILON, deadline - EPSILON)

/** A call that cannot start at once. Times are monotonic. */
export interface Prospect {
  readonly now: number
  /** When it would start. */
  readonly turn: number
  readonly deadline: number
  readonly pausedUntil: number
  /** The calls that wait already. */
  readonly queued: number
}

/** Why the call may not wait; undefined if it may. */
export const refusalToQueue = (
  { deadline, now, pausedUntil, queued, turn }: Prospect,
  { maxWait, queue }: Pick<Settings, "maxWait" | "queue">
): RateLimitError["reason"] | undefined => {
  if (turn > latestStart(now, maxWait, Infinity)) return pausedUntil > now ? "paused" : "limit"
  if (turn > latestStart(now, Infinity, deadline)) return "deadline"
  return queued >= queue ? "queue-full" : undefined
}

/** The meters as they will be once every waiter has had its turn, and when that is. */
export interface Forecast {
  readonly meter: Meters.Meter
  at: number
  /** Waiters that have left since, and that it still counts. */
  departed: number
}

/**
 * Plays the waiters through a copy of `meter`, starting at `from`. Given `tooLate`, those whose turn would come after
 * their `giveUpAt` go there, with that turn, and spend nothing.
 */
export const forecastOf = <W extends { readonly cost: Meters.Cost; readonly giveUpAt: number }>(
  meter: Meters.Meter,
  limits: ReadonlyArray<QuotaLimit>,
  waiters: ReadonlyArray<W>,
  from: number,
  tooLate?: Array<readonly [W, number]>
): Forecast => {
  const forecast = { meter: Meters.copy(meter), at: from, departed: 0 }
  for (const waiter of waiters) {
    const turn = forecast.at + Meters.wait(forecast.meter, limits, forecast.at, waiter.cost)
    if (tooLate !== undefined && turn > waiter.giveUpAt) tooLate.push([waiter, turn])
    else Meters.spend(forecast.meter, limits, (forecast.at = turn), waiter.cost)
  }
  return forecast
}

/** A new forecast walks the whole queue, so one is kept until one waiter in this many has left. */
const STALE_FORECAST = 64

/** Waiters that have left make a forecast too late. */
export const isOutdated = ({ departed }: Forecast, queued: number): boolean => departed * STALE_FORECAST >= queued

/** Whether a call gets its cost back. Without a verdict, it never started. */
export const isRefunded = (count: "calls" | "failures" | undefined, verdict: Verdict | undefined): boolean =>
  verdict === undefined || (count === "failures" && (verdict === "success" || verdict === "ignored"))

export const SHARED_METERS = 65_536

/** Which shared meter a key has. The seed keeps anybody from choosing a key that shares another's. */
export const slotOf = (key: string, seed: number): string => {
  let hash = seed
  for (let index = 0; index <= key.length; index++) {
    // One round more than there are characters mixes the last as well as the others.
    hash = Math.imul(hash ^ (key.charCodeAt(index) || seed), 0x9e3779b1)
    hash ^= hash >>> 15
  }
  return String((hash >>> 0) % SHARED_METERS)
}

/** The longest that any limit takes to forget what it can hold. */
export const longestOf = (limits: ReadonlyArray<QuotaLimit>): number =>
  Math.max(...limits.map(({ burst, limit, per }) => (per * burst) / limit))
