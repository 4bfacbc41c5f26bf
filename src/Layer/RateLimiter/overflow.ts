/** Where a key's quota is in this process: in a meter of its own, or past `maxKeys` in one that it shares. */
import type * as Effect from "effect/Effect"
import type { RateLimitError } from "../../Errors.ts"
import type { Env } from "../../internal/platform/env.ts"
import { randomOf } from "../../internal/time/random.ts"
import { nowOf } from "../../internal/time/time.ts"
import type { QuotaLimit, QuotaReply } from "../../Store/index.ts"
import type { Cost, Meter } from "../../Store/quotas/meters.ts"
import type { Engine } from "../engine.ts"
import type { Charge } from "./charge.ts"
import type { QuotaClaim } from "./claim.ts"
import { LocalQuotas } from "./local.ts"
import type { Settings } from "./options.ts"
import { SHARED_METERS, slotOf } from "./rules.ts"

/** A key that moves to a meter of its own takes along all that its shared one has spent, so it never gets more than its limit. */
export class KeyedQuotas {
  private readonly engine: Engine<Settings, never, unknown>
  readonly own: LocalQuotas
  /** Made when the first key finds no room. */
  private shared: LocalQuotas | undefined
  private seed = 0

  constructor(engine: Engine<Settings, never, unknown>) {
    this.engine = engine
    this.own = new LocalQuotas(engine)
  }

  report(): { readonly keys: number; readonly queued: number } {
    const { keys, queued } = this.own.report()
    return { keys, queued: queued + (this.shared?.report().queued ?? 0) }
  }

  waiting(key: string): number {
    const [quotas, slot] = this.find(key)
    return quotas.waiting(slot)
  }

  /** Spends the estimate if that needs no wait, and the key shares no meter. */
  takeNow(key: string, env: Env, charge: Charge): boolean {
    const now = nowOf(env)
    if ((this.shared !== undefined && !this.own.has(key)) || !this.own.takeNow(key, now, charge.estimate)) return false
    this.own.spent(charge, key, env, now)
    return true
  }

  /** Spends, queues or refuses. `leave` must follow. */
  enter(claim: QuotaClaim): Effect.Effect<void, RateLimitError> {
    const { fiber, key } = claim
    if (this.settle(key, nowOf(fiber))) return this.own.enter(claim)
    if (this.engine.settings.overflow === "reject")
      return this.engine.refuse(fiber, "RateLimitError", key, "too-many-keys")
    if (this.shared === undefined) {
      this.shared = new LocalQuotas(this.engine, SHARED_METERS)
      this.seed = Math.floor(randomOf(fiber) * 2 ** 32)
    }
    claim.slot = slotOf(key, this.seed)
    return this.shared.enter(claim)
  }

  leave(claim: QuotaClaim): void {
    claim.home?.leave(claim)
  }

  check(key: string, now: number, cost: Cost): QuotaReply {
    const [quotas, slot] = this.find(key)
    return quotas.check(slot, now, cost)
  }

  /** A shared meter is left as it is, since its other keys would get more than their limit. */
  reset(key: string, now: number): void {
    if (this.shared === undefined || this.settle(key, now)) this.own.reset(key, now)
  }

  /** False if there is no room for the key. */
  pause(key: string, now: number, millis: number): boolean {
    return this.settle(key, now) && this.own.pause(key, now, millis)
  }

  raise(key: string, now: number, known: Meter): void {
    if (this.settle(key, now)) this.own.raise(key, now, known)
  }

  migrate(from: ReadonlyArray<QuotaLimit>, env: Env): void {
    this.own.migrate(from, env)
    this.shared?.migrate(from, env)
  }

  /** Whether the key has, or now gets, a meter of its own. It stays where it is while it may have a waiter there. */
  private settle(key: string, now: number): boolean {
    if (this.own.has(key)) return true
    const [, slot] = this.find(key)
    return (this.shared?.waiting(slot) ?? 0) === 0 && this.own.adopt(key, now, this.shared, slot)
  }

  private find(key: string): readonly [LocalQuotas, string] {
    return this.shared === undefined || this.own.has(key) ? [this.own, key] : [this.shared, slotOf(key, this.seed)]
  }
}
