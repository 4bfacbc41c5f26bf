import * as Effect from "effect/Effect"
import type { RateLimitError } from "../../Errors.ts"
import { KeyTable } from "../../internal/collections/keyTable.ts"
import { type AnyFiber, type Env, envOf } from "../../internal/platform/env.ts"
import { EPSILON, nowOf } from "../../internal/time/time.ts"
import type { QuotaLimit, QuotaReply } from "../../Store/index.ts"
import * as Meters from "../../Store/quotas/meters.ts"
import type { Engine } from "../engine.ts"
import type { Adjust } from "./account.ts"
import type { Charge } from "./charge.ts"
import type { QuotaClaim } from "./claim.ts"
import { KeyQueue } from "./keyQueue.ts"
import type { Settings } from "./options.ts"
import { forecastOf, isTooHigh, latestStart, refusalToQueue } from "./rules.ts"

/** Timers fire late. A bucket forgives this many milliseconds of it, or it could not keep rates near 1,000 a second. */
const TIMER_SLACK = 4
const LATE_MS = 1

/** Quotas in this process. A waiter spends when its turn comes, so one that leaves has spent nothing. */
export class LocalQuotas {
  private readonly engine: Engine<Settings, never, unknown>
  private readonly maxKeys: number | undefined
  private readonly lines = new Map<string, KeyQueue>()
  readonly table = new KeyTable<Meters.Meter>(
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
  takeNow(key: string, now: number, cost: Meters.Cost): boolean {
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
      this.spent(claim.charge, key, fiber, now)
      return Effect.void
    }
    const meter = this.table.entries.get(key)
    if (meter === undefined) return this.engine.refuse(fiber, "RateLimitError", claim.key, "too-many-keys")

    const line = this.lineOf(key, now) ?? new KeyQueue()
    const { deadline } = claim.frame
    claim.arrivedAt = now
    claim.giveUpAt = latestStart(now, settings.maxWait, deadline)
    const turn = line.turnOf(meter, limits, now, cost, claim.rank)
    const last = line.last()
    const overtakes = last !== undefined && last.lane < claim.rank
    const queued = line.size - Number(overtakes)
    const reason = refusalToQueue({ now, turn, deadline, pausedUntil: line.pausedUntil, queued }, settings)
    if (reason !== undefined) return this.engine.refuse(fiber, "RateLimitError", claim.key, reason, turn - now)
    if (overtakes && line.size >= settings.queue) this.expel(last, "queue-full")
    this.lines.set(key, line)
    line.join(claim, limits, turn)
    if (line.isUncertain) this.setGiveUp(claim)
    else if (overtakes) this.putBack(line)
    if (line.first() === claim) this.serve(key, line, now)
    return claim.wait()
  }

  /** Notes that `charge` was spent here. A refund wakes waiters, and a debt delays them. */
  spent(charge: Charge, key: string, { context }: Env, takenAt: number): void {
    const adjust: Adjust = (changes, at, spentAt) => {
      const now = nowOf(envOf(context))
      const meter = this.meterOf(key, now)
      if (meter !== undefined) Meters.adjust(meter, this.engine.settings.limits, now, changes, at)
      spentAt?.(now)
      const line = this.lines.get(key)
      if (line === undefined) return
      if (changes.every((change) => change <= 0)) line.noteDeparture()
      else {
        line.forget()
        this.putBack(line)
      }
      this.serve(key, line, now)
    }
    charge.spentIn(adjust, takenAt)
  }

  leave(claim: QuotaClaim): void {
    const line = claim.lane < 0 ? undefined : this.lines.get(claim.slot)
    if (line === undefined) return
    const wasFirst = line.first() === claim
    line.remove(claim)
    line.noteDeparture()
    if (wasFirst) this.serve(claim.slot, line, nowOf(claim.fiber))
  }

  check(key: string, now: number, cost: Meters.Cost): QuotaReply {
    const { limits } = this.engine.settings
    const meter = this.table.entries.get(key) ?? Meters.make(limits, now)
    const line = this.lineOf(key, now) ?? new KeyQueue()
    const waitMs = line.turnOf(meter, limits, now, cost, 0) - now
    return { now, waitMs, pausedForMs: Math.max(0, line.pausedUntil - now), limits: Meters.usage(meter, limits, now) }
  }

  reset(key: string, now: number): void {
    if (!this.table.entries.has(key)) return
    this.table.entries.set(key, Meters.make(this.engine.settings.limits, now))
    const line = this.lines.get(key)
    if (line === undefined) return
    line.pausedUntil = -Infinity
    line.forget()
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
    forecastOf(meter, this.engine.settings.limits, line.toArray(), line.pausedUntil, tooLate)
    line.forget()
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
      for (const claim of line.toArray()) claim.follow(limits)
      const tooCostly = line.toArray().filter((claim) => isTooHigh(limits, claim.cost))
      for (const claim of tooCostly) line.remove(claim)
      line.forget()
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

  private putBack(line: KeyQueue): void {
    if (!line.isUncertain) for (const claim of line.toArray()) this.setGiveUp(claim)
    line.isUncertain = true
  }

  /** It fires just after the waiter's last chance, so that a turn at that very moment comes first. */
  private setGiveUp(claim: QuotaClaim): void {
    claim.giveUpTimer = claim.setTimer(claim.giveUpAt + TIMER_SLACK, () => this.expel(claim, "limit"))
  }

  private expel(claim: QuotaClaim, reason: RateLimitError["reason"]): void {
    this.leave(claim)
    this.turnAway(claim, reason)
  }

  /** The waiter reports its own rejection, so that listeners see its async context. */
  private turnAway(claim: QuotaClaim, reason: RateLimitError["reason"], wait?: number): void {
    claim.wake(Effect.suspend(() => this.engine.refuse(claim.fiber, "RateLimitError", claim.key, reason, wait)))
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
      line.forget(claim.rank + 1)
      this.spent(claim.charge, key, fiber, now)
      claim.waited = now - claim.arrivedAt
      claim.lateAt = now + LATE_MS
      claim.wake(Effect.void, (via ??= fiber))
      late = Math.min(late, line.size === 0 ? 0 : now - line.first()!.arrivedAt)
    }
    this.lineOf(key, now)
  }
}
