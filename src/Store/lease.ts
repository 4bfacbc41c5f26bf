import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { StoreError } from "../Errors.ts"
import { detached } from "../internal/detached.ts"
import type { AnyFiber, Env } from "../internal/env.ts"
import { awaitEnd, spawn } from "../internal/fibers.ts"
import { ownWait } from "../internal/frame.ts"
import { randomOf, uniqueId } from "../internal/random.ts"
import { nowOf } from "../internal/time.ts"
import { type Cancellable, setTimer, type Timer } from "../internal/timers.ts"
import { hubOf } from "../Telemetry/hub.ts"
import type { StoreAccess } from "./access.ts"
import type { LeaseId } from "./index.ts"

/** Calls `renew` every third of `ttl`, sooner after an error, until it gives false. */
export const renewing = (env: Env, ttl: number, renew: Effect.Effect<boolean, StoreError>): Cancellable => {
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
  after(ttl / 3)
  return {
    cancel: () => {
      stopped = true
      timer?.cancel()
      running?.interruptUnsafe()
    }
  }
}

let processId: string | undefined
let holders = 0

export const newHolder = (): string => `${(processId ??= uniqueId())}-${++holders}`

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

/** One call's lease, from asking for it to giving it back. */
export class Lease {
  fencingToken: number | undefined
  private readonly env: Env
  private readonly access: StoreAccess
  private readonly id: LeaseId
  private readonly ttl: number
  /** Counted from when the request left, so it is never later than the store's own expiry. */
  private validUntil = Infinity
  /** Whether the store may hold this lease, even if no answer said so. */
  private claimed = false
  private lost = false

  constructor(env: Env, access: StoreAccess, id: Omit<LeaseId, "holder">, ttl: number) {
    this.env = detached(env)
    this.access = access
    this.id = { ...id, holder: newHolder() }
    this.ttl = ttl
  }

  /** Zero once granted, and otherwise how long to wait. Without `polls`, that is until a local holder leaves. */
  ask(limit: () => number, polls: boolean): Effect.Effect<number, StoreError> {
    const { env, id, ttl } = this
    return Effect.withFiber((caller) => {
      const until = nowOf(env) + ttl
      this.claimed = true
      const request = this.access.use(env, (store) =>
        Effect.flatMap(store.acquire(id, limit(), ttl), ({ fencingToken }) => {
          if (fencingToken === undefined) {
            this.claimed = false
            return Effect.succeed(polls ? 10 + 40 * randomOf(env) : Infinity)
          }
          if (nowOf(env) >= until) {
            return Effect.fail(
              new StoreError({ reason: "timeout", message: "The lease ran out before its grant arrived" })
            )
          }
          this.fencingToken = fencingToken
          this.validUntil = until
          return Effect.succeed(0)
        })
      )
      return ownWait(caller, request)
    })
  }

  /** Renews the lease, and calls `onLost` as soon as it cannot be relied on. */
  keep(onLost: () => void): Cancellable {
    const { env, id, ttl } = this
    const lose = (): void => {
      cancel()
      this.reportLost()
      onLost()
    }
    let expiry = setTimer(env, nowOf(env), this.validUntil, lose)
    const renewal = renewing(
      env,
      ttl,
      Effect.suspend(() => {
        const until = nowOf(env) + ttl
        return Effect.map(
          this.access.use(env, (store) => store.renew(id, ttl)),
          (renewed) => {
            expiry?.cancel()
            if (renewed) expiry = setTimer(env, nowOf(env), (this.validUntil = until), lose)
            else lose()
            return renewed
          }
        )
      })
    )
    const cancel = (): void => {
      expiry?.cancel()
      renewal.cancel()
    }
    return { cancel }
  }

  /** Gives the lease back. Only a call that has succeeded waits for that, so errors and aborts arrive at once. */
  release(exit: Exit.Exit<unknown, unknown>, then: () => void): Effect.Effect<void> | undefined {
    if (!this.claimed) return undefined
    if (nowOf(this.env) >= this.validUntil) this.reportLost()
    const waits = Exit.isSuccess(exit) && this.access.failure === undefined
    const release = this.access.start(this.env, (store) => store.release(this.id))
    release.addObserver(then)
    return waits ? awaitEnd(release) : undefined
  }

  private reportLost(): void {
    if (this.lost) return
    this.lost = true
    hubOf(this.env)?.emit(this.env, {
      _tag: "LeaseLost",
      name: this.id.name,
      key: this.id.key || undefined,
      stage: this.id.stage
    })
  }
}
