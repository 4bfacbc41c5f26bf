/** One key's quota in a store, and each operation on it. Redis/lua/quota.ts has the same rules. */
import type { QuotaAction, QuotaCall, QuotaReply, QuotaTurnReply, Turn } from "../index.ts"
import {
  aheadFor,
  aheadOf,
  GRACE_MS,
  type Line,
  liveIn,
  MOST_AHEAD_MS,
  TURN_MS,
  without,
  withPlace
} from "../waiting/line.ts"
import * as Meters from "./meters.ts"
import type { Limits } from "./meters.ts"

/** The wait of a process that could go, were it first in the line. */
const NOT_FIRST_MS = 0.001

/** How long the slowest limit takes to allow `costs`. */
const worthOf = (limits: Limits, costs: ReadonlyArray<number>): number =>
  Math.max(...limits.map(({ limit, per }, index) => (costs[index]! * per) / limit))

const sumOf = (limits: Limits, all: ReadonlyArray<ReadonlyArray<number>>): Array<number> =>
  limits.map((_, index) => all.reduce((sum, costs) => sum + (costs[index] ?? 0), 0))

const isSame = (a: Limits, b: Limits): boolean =>
  a === b ||
  (a.length === b.length &&
    a.every((limit, index) =>
      (["algorithm", "limit", "per", "burst", "unit"] as const).every((name) => limit[name] === b[index]![name])
    ))

/** A quota as JSON. */
export interface SavedQuota {
  readonly until: number
  readonly limits: Limits
  readonly meters: ReadonlyArray<ReadonlyArray<number>>
  readonly pausedUntil: number
  readonly booked: number
  readonly line: Line
}

export class Quota {
  /** When it holds nothing any more. */
  until: number
  /** Whether more than the passing of time has changed it. If not, a store need not write it back. */
  isChanged = false
  private meter: Meters.Meter
  private limits: Limits
  private pausedUntil: number
  /** The latest start that has been booked. The meters stand at that time until it has passed. */
  private booked: number
  private line: Line = []

  constructor(limits: Limits, now: number) {
    this.meter = Meters.make(limits, now)
    this.limits = limits
    this.until = this.pausedUntil = this.booked = now
  }

  static from({ booked, limits, line, meters, pausedUntil, until }: SavedQuota): Quota {
    return Object.assign(new Quota(limits, 0), { until, pausedUntil, booked, line, meter: Meters.load(meters, limits) })
  }

  toJSON(): SavedQuota {
    const { booked, limits, line, meter, pausedUntil, until } = this
    return { until, limits, meters: Meters.save(meter), pausedUntil, booked, line }
  }

  /** For a `Reset`, use a new quota. */
  act(limits: Limits, action: QuotaAction, now: number): QuotaReply {
    this.open(limits, now)
    if (action._tag === "Pause") this.pausedUntil = Math.max(this.pausedUntil, now + action.forMs)
    if (action._tag === "Refund")
      Meters.adjust(this.meter, limits, this.booked, -action.cost, action.takenAt, this.booked - now)
    const waitMs = action._tag === "Take" || action._tag === "Check" ? this.waitFor(action.cost, this.line, now) : 0
    if (action._tag === "Take" && waitMs === 0) Meters.spend(this.meter, limits, now, action.cost)
    this.isChanged ||= action._tag !== "Check" && waitMs === 0
    return this.reply(waitMs, now)
  }

  adjust(limits: Limits, changes: ReadonlyArray<number>, takenAt: number, now: number): QuotaTurnReply {
    this.open(limits, now)
    Meters.adjust(this.meter, limits, this.booked, changes, takenAt, this.booked - now)
    this.isChanged = true
    return { ...this.reply(0, now), starts: changes.some((change) => change > 0) ? [this.booked] : [] }
  }

  takeTurn(limits: Limits, { calls, lagMs, place }: Turn<QuotaCall>, now: number): QuotaTurnReply {
    this.open(limits, now)
    const ahead = aheadOf(this.line, place)
    const hasRivals = without(this.line, place).length > 0
    const starts: Array<number | null> = []
    let [waitMs, worth] = [0, 0]
    for (const { costs, patienceMs } of calls) {
      const wait = this.waitFor(costs, ahead, now)
      const horizon = place === undefined || this.pausedUntil > now ? 0 : aheadFor(lagMs) + (hasRivals ? worth : 0)
      const isDue = place === undefined || (ahead.length === 0 && !(hasRivals && worth >= TURN_MS))
      if (!isDue || wait > horizon) {
        // Those ahead may have died or left, so it asks again by the time that the first of their places lapses.
        waitMs = Math.max(
          place === undefined ? wait : Math.min(wait, (ahead[0]?.until ?? Infinity) - now),
          NOT_FIRST_MS
        )
        break
      }
      starts.push(wait > patienceMs ? null : (this.booked = now + wait))
      if (wait > patienceMs) continue
      Meters.spend(this.meter, limits, this.booked, costs)
      worth += worthOf(limits, costs)
    }
    this.isChanged ||= place !== undefined || starts.some((start) => start !== null)
    if (place !== undefined)
      this.line =
        waitMs === 0
          ? without(this.line, place)
          : withPlace(
              this.line,
              {
                id: place,
                until: now + Math.max(0, waitMs - aheadFor(lagMs) / 2) + lagMs + GRACE_MS,
                lagMs,
                wants: this.nextTurn(calls.slice(starts.length))
              },
              worth > 0
            )
    return { ...this.reply(waitMs, now), starts }
  }

  private nextTurn(calls: ReadonlyArray<QuotaCall>): ReadonlyArray<number> {
    let [count, worth] = [0, 0]
    while (count < calls.length && worth < TURN_MS) worth += worthOf(this.limits, calls[count++]!.costs)
    return sumOf(
      this.limits,
      calls.slice(0, count).map(({ costs }) => costs)
    )
  }

  private open(limits: Limits, now: number): void {
    // A time much further on comes from a clock that has since been set back.
    if (this.booked < now || this.booked > now + 2 * MOST_AHEAD_MS) this.booked = now
    if (!isSame(this.limits, limits)) {
      this.meter = Meters.migrate(this.meter, this.limits, limits, this.booked)
      this.isChanged = true
    }
    this.limits = limits
    this.line = liveIn(this.line, now)
  }

  private waitFor(cost: Meters.Cost, ahead: Line, now: number): number {
    const { booked, limits, meter } = this
    const reserved = sumOf(
      limits,
      ahead.map(({ wants }) => wants)
    )
    return Math.max(this.pausedUntil - now, booked - now + Meters.waitBehind(meter, limits, booked, cost, reserved))
  }

  private reply(waitMs: number, now: number): QuotaReply {
    const { booked } = this
    const pausedForMs = Math.max(0, this.pausedUntil - now)
    const limits = Meters.usage(this.meter, this.limits, booked).map(({ resetAfterMs, used }) => ({
      used,
      resetAfterMs: resetAfterMs && resetAfterMs + booked - now
    }))
    const lasts = Math.max(pausedForMs, ...limits.map((each) => each.resetAfterMs))
    // The meters have forgotten what lapses before `booked`, so that time counts even if its booking was given back.
    this.until = Math.max(now + lasts, booked, ...this.line.map(({ until }) => until))
    return { now, waitMs, pausedForMs, limits }
  }
}
