import * as Effect from "effect/Effect"
import { RateLimitError } from "../../Errors.ts"
import type { AnyFiber, Env } from "../../internal/env.ts"
import { KeyTable } from "../../internal/keyTable.ts"
import { EPSILON, nowOf } from "../../internal/time.ts"
import type { Cancellable } from "../../internal/timers.ts"
import { Waiter } from "../../internal/waiter.ts"
import { WaitQueue } from "../../internal/waitQueue.ts"
import type { QuotaLimit, QuotaReply } from "../../Store/index.ts"
import * as Meters from "../../Store/meters.ts"
import type { Engine } from "../engine.ts"
import type { Settings } from "./options.ts"
import { capacityOf, type Forecast, forecastOf, isOutdated, latestStart, refusalToQueue } from "./rules.ts"

/** A call's claim on a quota. */
export class QuotaClaim extends Waiter<RateLimitError> {
  readonly key: string
  readonly cost: number
  /** The quotas that it has entered, and its key there. */
  home: LocalQuotas | undefined = undefined
  slot: string
  /** Changes what has been spent for it, by so much in each limit. Set once the cost is spent. */
  adjust: ((changes: Meters.Cost) => void) | undefined = undefined
  /** Set once the call has ended, and does not count. */
  isRefunded = false
  arrivedAt = 0
  /** Set if its turn came after a wait. */
  waited: number | undefined = undefined
  /** The latest that it may start. */
  giveUpAt = 0

  constructor(fiber: AnyFiber, key: string, cost: number) {
    super(fiber)
    this.key = this.slot = key
    this.cost = cost
  }

  /** Notes a place where its cost is spent. The store may say so late, after this process has spent it too. */
  spentIn(adjust: (changes: Meters.Cost) => void): void {
    if (this.isRefunded) return adjust(-this.cost)
    const earlier = this.adjust
    this.adjust = earlier === undefined ? adjust : (changes) => (earlier(changes), adjust(changes))
  }

  refund(): void {
    this.isRefunded = true
    this.adjust?.(-this.cost)
  }
}

/** Only a key that is paused or has waiters has one. */
class KeyQueue extends WaitQueue<QuotaClaim> {
  pausedUntil = -Infinity
  /** Belongs to the first waiter, and fires at its turn. */
  timer: Cancellable | undefined
  forecast: Forecast | undefined
}

/** Timers fire late. A bucket forgives this many milliseconds of it, or it could not keep rates near 1,000 a second. */
const TIMER_SLACK = 4

/** Quotas in this process. A waiter spends when its turn comes, so one that leaves has spent nothing. */
export class LocalQuotas {
  private readonly engine: Engine<Settings, never, unknown>
  private readonly maxKeys: number | undefined
  private readonly lines = new Map<string, KeyQueue>()
  private readonly table = new KeyTable<Meters.Meter>(
    (meter, now, _, key) =>
      Meters.isUnspent(meter, this.engine.settings.limits, now) && this.lineOf(key, now) === undefined
  )

  /** `maxKeys` replaces the engine's. */
  constructor(engine: Engine<Settings, never, unknown>, maxKeys?: number) {
    this.engine = engine
    this.maxKeys = maxKeys
  }

  report(): { readonly keys: number; readonly queued: number } {
    let queued = 0
    for (const line of this.lines.values()) queued += line.size
    return { keys: this.table.entries.size, queued }
  }

  waiting(key: string): number {
    return this.lines.get(key)?.size ?? 0
  }

  has(key: string): boolean {
    return this.table.entries.has(key)
  }

  /** Gives a new key a meter of its own, with what `from` has spent at `slot`. False if there is no room. */
  adopt(key: string, now: number, from: LocalQuotas | undefined, slot: string): boolean {
    const meter = from?.table.entries.get(slot)
    return this.add(key, now, meter === undefined ? this.newMeter : () => Meters.copy(meter)) !== undefined
  }

  /** Spends `cost` if that needs no wait. */
  takeNow(key: string, now: number, cost: number): boolean {
    const { limits } = this.engine.settings
    const meter = this.meterOf(key, now)
    if (meter === undefined || this.lineOf(key, now) !== undefined || Meters.wait(meter, limits, now, cost) > 0)
      return false
    Meters.spend(meter, limits, now, cost)
    return true
  }

  /** Spends, queues or refuses. `leave` must follow. */
  enter(claim: QuotaClaim): Effect.Effect<void, RateLimitError> {
    const { cost, fiber, slot: key } = claim
    claim.home = this
    const { settings } = this.engine
    const { limits } = settings
    const now = nowOf(fiber)
    if (this.takeNow(key, now, cost)) {
      this.granted(claim, now)
      return Effect.void
    }
    const meter = this.table.entries.get(key)
    if (meter === undefined) return this.engine.refuse(fiber, RateLimitError, claim.key, "too-many-keys")

    const line = this.lineOf(key, now) ?? new KeyQueue()
    const { deadline } = claim.frame
    claim.arrivedAt = now
    claim.giveUpAt = latestStart(now, settings.maxWait, deadline)
    if (line.forecast !== undefined && isOutdated(line.forecast, line.size)) line.forecast = undefined
    const turn = this.turnOf(meter, line, now, cost)
    const reason = refusalToQueue({ now, turn, deadline, pausedUntil: line.pausedUntil, queued: line.size }, settings)
    if (reason !== undefined) return this.engine.refuse(fiber, RateLimitError, claim.key, reason, turn - now)
    if (line.forecast !== undefined) Meters.spend(line.forecast.meter, limits, (line.forecast.at = turn), cost)
    this.lines.set(key, line)
    line.push(claim)
    if (line.size === 1) this.serve(key, line, now)
    return claim.wait()
  }

  leave(claim: QuotaClaim): void {
    const line = claim.lane < 0 ? undefined : this.lines.get(claim.slot)
    if (line === undefined) return
    const wasFirst = line.first() === claim
    line.remove(claim)
    if (line.forecast !== undefined) line.forecast.departed++
    if (wasFirst) this.serve(claim.slot, line, nowOf(claim.fiber))
  }

  check(key: string, now: number, cost: number): QuotaReply {
    const { limits } = this.engine.settings
    const meter = this.table.entries.get(key) ?? Meters.make(limits, now)
    const line = this.lineOf(key, now) ?? new KeyQueue()
    const waitMs = this.turnOf(meter, line, now, cost) - now
    return { now, waitMs, pausedForMs: Math.max(0, line.pausedUntil - now), limits: Meters.usage(meter, limits, now) }
  }

  reset(key: string, now: number): void {
    if (!this.table.entries.has(key)) return
    this.table.entries.set(key, Meters.make(this.engine.settings.limits, now))
    const line = this.lines.get(key)
    if (line === undefined) return
    line.pausedUntil = -Infinity
    line.forecast = undefined
    this.serve(key, line, now)
  }

  /** Makes the key's meters show at least what `known` has spent. */
  raise(key: string, now: number, known: Meters.Meter): void {
    const meter = this.meterOf(key, now)
    if (meter !== undefined) this.table.entries.set(key, Meters.fuller(meter, known, this.engine.settings.limits, now))
  }

  /** False if there is no room for the key. */
  pause(key: string, now: number, millis: number): boolean {
    const meter = this.meterOf(key, now)
    if (meter === undefined) return false
    const line = this.lines.get(key) ?? new KeyQueue()
    this.lines.set(key, line)
    line.pausedUntil = Math.max(line.pausedUntil, now + millis)
    const tooLate: Array<readonly [QuotaClaim, number]> = []
    line.forecast = this.forecast(meter, line, now, tooLate)
    for (const [claim] of tooLate) line.remove(claim)
    this.serve(key, line, now)
    for (const [claim, turn] of tooLate) this.turnAway(claim, "paused", turn - now)
    return true
  }

  /** Called after the engine's limits have changed. Waiters keep their places, unless their cost can never fit. */
  migrate(from: ReadonlyArray<QuotaLimit>, env: Env): void {
    const { limits } = this.engine.settings
    const now = nowOf(env)
    for (const [key, meter] of this.table.entries) this.table.entries.set(key, Meters.migrate(meter, from, limits, now))
    for (const [key, line] of this.lines) {
      const tooCostly = line.toArray().filter((claim) => claim.cost > capacityOf(limits))
      for (const claim of tooCostly) line.remove(claim)
      line.forecast = undefined
      this.serve(key, line, now)
      for (const claim of tooCostly) this.turnAway(claim, "cost-too-high")
    }
  }

  private meterOf(key: string, now: number): Meters.Meter | undefined {
    return this.table.entries.get(key) ?? this.add(key, now, this.newMeter)
  }

  private add(key: string, now: number, make: (now: number) => Meters.Meter): Meters.Meter | undefined {
    return this.table.add(key, now, this.maxKeys ?? this.engine.settings.maxKeys, make)
  }

  private readonly newMeter = (now: number): Meters.Meter => Meters.make(this.engine.settings.limits, now)

  private lineOf(key: string, now: number): KeyQueue | undefined {
    const line = this.lines.size === 0 ? undefined : this.lines.get(key)
    if (line === undefined || line.size > 0 || line.pausedUntil > now + EPSILON) return line
    this.lines.delete(key)
    return undefined
  }

  /** When a call that joined the line now would start. */
  private turnOf(meter: Meters.Meter, line: KeyQueue, now: number, cost: number): number {
    const { limits } = this.engine.settings
    if (line.size === 0) {
      line.forecast = undefined
      return Math.max(line.pausedUntil, now + Meters.wait(meter, limits, now, cost))
    }
    const forecast = (line.forecast ??= this.forecast(meter, line, now))
    const from = Math.max(forecast.at, now)
    return from + Meters.wait(forecast.meter, limits, from, cost)
  }

  private forecast(
    meter: Meters.Meter,
    line: KeyQueue,
    now: number,
    tooLate?: Array<readonly [QuotaClaim, number]>
  ): Forecast {
    const { limits } = this.engine.settings
    return forecastOf(meter, limits, line.toArray(), Math.max(now, line.pausedUntil), tooLate)
  }

  /** The waiter reports its own rejection, so that listeners see its async context. */
  private turnAway(claim: QuotaClaim, reason: RateLimitError["reason"], wait?: number): void {
    claim.wake(Effect.suspend(() => this.engine.refuse(claim.fiber, RateLimitError, claim.key, reason, wait)))
  }

  private granted(claim: QuotaClaim, takenAt: number): void {
    claim.spentIn((changes) => {
      const now = nowOf(claim.fiber)
      const meter = this.table.entries.get(claim.slot)
      if (meter !== undefined) Meters.adjust(meter, this.engine.settings.limits, now, changes, takenAt)
      const line = this.lines.get(claim.slot)
      if (line === undefined) return
      if (line.forecast !== undefined) line.forecast.departed++
      this.serve(claim.slot, line, now)
    })
  }

  /** Starts the waiters whose turn has come, and sets the timer for the next. The first was `due` at or before `now`. */
  private serve(key: string, line: KeyQueue, now: number, due: number = now): void {
    const { limits } = this.engine.settings
    const meter = this.table.entries.get(key)!
    let late = Math.min(Math.max(0, now - due), TIMER_SLACK)
    let via: AnyFiber | undefined
    line.timer?.cancel()
    for (let claim = line.first(); claim !== undefined; claim = line.first()) {
      const { cost, fiber } = claim
      const wait = Math.max(line.pausedUntil - now, Meters.wait(meter, limits, now, cost))
      if (wait > EPSILON) {
        line.timer = claim.setTimer(now + wait, () => this.serve(key, line, nowOf(fiber), now + wait))
        return
      }
      line.remove(claim)
      if (claim.frame.deadline <= now) {
        this.turnAway(claim, "deadline")
        continue
      }
      Meters.spend(meter, limits, now, cost, late)
      this.granted(claim, now)
      claim.waited = now - claim.arrivedAt
      claim.wake(Effect.void, (via ??= fiber))
      late = Math.min(late, line.size === 0 ? 0 : now - line.first()!.arrivedAt)
    }
    this.lineOf(key, now)
  }
}
