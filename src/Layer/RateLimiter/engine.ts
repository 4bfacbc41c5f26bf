import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { RateLimitError, type StoreError } from "../../Errors.ts"
import type { AnyFiber, Env } from "../../internal/env.ts"
import { afterQueue } from "../../internal/frame.ts"
import { guarded } from "../../internal/guarded.ts"
import { verdictOf } from "../../internal/outcome.ts"
import { nowOf } from "../../internal/time.ts"
import type { QuotaAction, QuotaReply, StoreService } from "../../Store/index.ts"
import { StoreWaiters } from "../../Store/waiters.ts"
import { Engine } from "../engine.ts"
import { QuotaClaim } from "./local.ts"
import { Quotas } from "./overflow.ts"
import type { RateLimitCall, Settings } from "./options.ts"
import { capacityOf, isRefunded } from "./rules.ts"
import { SharedTake } from "./shared.ts"

export interface Call extends RateLimitCall {
  /** Hears the state of the quota as the call is admitted or refused, at no further round trip. */
  readonly onReply?: ((reply: QuotaReply) => void) | undefined
  /** A call that is interrupted once it has started keeps its cost, whatever `count` says. */
  readonly chargesLeavers?: boolean | undefined
}

export class RateLimiterEngine extends Engine<Settings, Call, RateLimitError | StoreError> {
  readonly local = new Quotas(this)
  readonly storeWaiters = new StoreWaiters()
  capacity: number

  constructor(name: string, settings: Settings, store: StoreService | undefined) {
    super("rateLimit", name, settings, store)
    this.capacity = capacityOf(settings.limits)
  }

  override configure(settings: Settings, env: Env): void {
    const from = this.settings.limits
    this.settings = settings
    this.capacity = capacityOf(settings.limits)
    if (JSON.stringify(from) !== JSON.stringify(settings.limits)) this.local.migrate(from, env)
    this.storeWaiters.wakeAll()
  }

  report(): object {
    const { keys, queued } = this.local.report()
    return { keys, queued: queued + this.storeWaiters.size }
  }

  protect<A, E, R>(
    self: Effect.Effect<A, E, R>,
    call: Call,
    fiber: AnyFiber
  ): Effect.Effect<A, E | RateLimitError | StoreError, R> {
    const { cost = 1, key = "" } = call
    const { shared } = this.settings
    if (cost > this.capacity) return this.refuse(fiber, RateLimitError, key, "cost-too-high")
    const plain = !shared && call.count !== "failures" && call.onReply === undefined
    if (plain && this.local.takeNow(key, nowOf(fiber), cost)) return self

    const claim = new QuotaClaim(fiber, key, cost)
    let started = false
    return guarded(
      () =>
        Effect.flatMap(shared ? this.enterShared(claim, call) : this.enterLocal(claim, call), () => {
          if (claim.waited !== undefined) this.waited(fiber, key, claim.waited)
          return afterQueue(fiber, () => {
            started = true
            return self
          })
        }),
      (exit) => {
        this.local.leave(claim)
        if (started && call.chargesLeavers === true && Exit.hasInterrupts(exit)) return undefined
        // With `count: "failures"` the cost is held while the call runs, so parallel attempts cannot get past the limit.
        if (isRefunded(call.count, started ? verdictOf(exit, call, fiber, 0) : undefined)) claim.refund?.()
        return undefined
      }
    )
  }

  act(env: Env, key: string, action: QuotaAction): Effect.Effect<QuotaReply, StoreError> {
    return this.access.use(env, (store) => store.quota({ name: this.name, key }, this.settings.limits, action))
  }

  private enterLocal(claim: QuotaClaim, { onReply }: Call): Effect.Effect<void, RateLimitError> {
    const entered = this.local.enter(claim)
    if (onReply === undefined) return entered
    return Effect.onExitPrimitive(entered, () =>
      Effect.sync(() => onReply(this.local.check(claim.key, nowOf(claim.fiber), claim.cost)))
    )
  }

  private enterShared(claim: QuotaClaim, call: Call): Effect.Effect<void, RateLimitError | StoreError> {
    const turn = this.storeWaiters.acquire(claim.fiber, new SharedTake(this, claim, call.onReply))
    if (call.onStoreError === "fail") return turn
    return Effect.catch(turn, (error) => {
      if (error._tag !== "StoreError") return Effect.fail(error)
      return call.onStoreError === "allow" ? Effect.void : this.enterLocal(claim, call)
    })
  }
}
