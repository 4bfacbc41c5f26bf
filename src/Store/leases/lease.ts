import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type { StoreError } from "../../Errors.ts"
import { detached } from "../../internal/call/detached.ts"
import type { AnyFiber, Env } from "../../internal/platform/env.ts"
import { awaitEnd, spawn } from "../../internal/platform/fibers.ts"
import { nowOf } from "../../internal/time/time.ts"
import { type Cancellable, setTimer, type Timer } from "../../internal/time/timers.ts"
import { hubOf } from "../../Telemetry/hub.ts"
import type { StoreAccess } from "../access.ts"
import type { LeaseId } from "../index.ts"

/** Calls `renew` every third of `ttl`, sooner after an error, until it gives false. */
export const renewing = (
  env: Env,
  ttl: number,
  renew: Effect.Effect<boolean, StoreError>,
  first: number = ttl / 3
): Cancellable => {
  let timer: Timer | undefined
  let running: AnyFiber | undefined
  let stopped = false
  const after = (millis: number): void => {
    const now = nowOf(env)
    timer = setTimer(env, now, now + millis, () => {
      running = spawn(env.context, renew)
      running.addObserver((exit) => {
        if (!stopped && !(Exit.isSuccess(exit) && exit.value === false)) after(ttl / (Exit.isSuccess(exit) ? 3 : 10))
      })
    })
  }
  after(first)
  return {
    cancel: () => {
      stopped = true
      timer?.cancel()
      running?.interruptUnsafe()
    }
  }
}

/** How many leases are live. Asking with a limit of zero counts them and takes none. */
export const countLeases = (
  env: Env,
  access: StoreAccess,
  id: Omit<LeaseId, "holder">
): Effect.Effect<number, StoreError> =>
  Effect.map(
    access.use(env, (store) => store.acquire({ ...id, holder: "" }, 0, 1)),
    ({ held }) => held
  )

export type LeaseKey = Omit<LeaseId, "holder">

/** Ends the holders' leases. No interruption stops it. */
export const releaseAll = (env: Env, access: StoreAccess, id: LeaseKey, holders: ReadonlyArray<string>): AnyFiber =>
  access.start(env, (store) =>
    holders.length === 1
      ? store.release({ ...id, holder: holders[0]! })
      : Effect.forEach(holders, (holder) => Effect.exit(store.release({ ...id, holder })), { concurrency: "unbounded" })
  )

/** A granted lease, with a holder's name for each of its permits. It may pass from one call to the next. */
export class Lease {
  readonly fencingToken: number
  readonly holders: ReadonlyArray<string>
  readonly askedAt: number
  readonly ttl: number
  private readonly access: StoreAccess
  private readonly id: LeaseKey
  /** Counted from when the request left, so it is never later than the store's own expiry. */
  private validUntil: number
  private lost = false

  constructor(
    access: StoreAccess,
    id: LeaseKey,
    ttl: number,
    holders: ReadonlyArray<string>,
    askedAt: number,
    fencingToken: number
  ) {
    this.access = access
    this.id = id
    this.ttl = ttl
    this.holders = holders
    this.askedAt = askedAt
    this.fencingToken = fencingToken
    this.validUntil = askedAt + ttl
  }

  /** Whether it has time enough for another call to renew it. */
  isFresh(now: number): boolean {
    return !this.lost && this.validUntil - now > this.ttl / 2
  }

  /** Renews the lease, and calls `onLost` as soon as it cannot be relied on. */
  keep(caller: Env, onLost: () => void): Cancellable {
    const { access, holders, id, ttl } = this
    if (ttl === Infinity) return { cancel: () => {} }
    const env = detached(caller)
    const lose = (): void => {
      cancel()
      this.reportLost(env)
      onLost()
    }
    let expiry = setTimer(env, nowOf(env), this.validUntil, lose)
    const renew = Effect.suspend(() => {
      const until = nowOf(env) + ttl
      const each = access.use(env, (store) =>
        Effect.forEach(holders, (holder) => store.renew({ ...id, holder }, ttl), { concurrency: "unbounded" })
      )
      return Effect.map(each, (answers) => {
        const renewed = answers.every(Boolean)
        expiry?.cancel()
        if (renewed) expiry = setTimer(env, nowOf(env), (this.validUntil = until), lose)
        else lose()
        return renewed
      })
    })
    const renewal = renewing(env, ttl, renew, Math.max(0, this.validUntil - (2 * ttl) / 3 - nowOf(env)))
    const cancel = (): void => {
      expiry?.cancel()
      renewal.cancel()
    }
    return { cancel }
  }

  /** Gives the lease back. Only a call that has succeeded waits for that, so errors and aborts arrive at once. */
  release(env: Env, exit: Exit.Exit<unknown, unknown>, then: () => void): Effect.Effect<void> | undefined {
    if (nowOf(env) >= this.validUntil) this.reportLost(env)
    const waits = Exit.isSuccess(exit) && this.access.failure === undefined
    const release = releaseAll(env, this.access, this.id, this.holders)
    release.addObserver(then)
    return waits ? awaitEnd(release) : undefined
  }

  private reportLost(env: Env): void {
    if (this.lost) return
    this.lost = true
    const { key, name, stage } = this.id
    hubOf(env)?.emit(env, { _tag: "LeaseLost", name, key: key || undefined, stage })
  }
}
