import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type { RateLimitError, StoreError } from "../../Errors.ts"
import { detached } from "../../internal/call/detached.ts"
import { guarded } from "../../internal/call/guarded.ts"
import { errorOf, isRejection, verdictOf } from "../../internal/call/outcome.ts"
import { afterQueue } from "../../internal/call/waits.ts"
import { rankIn } from "../../internal/call/frame.ts"
import type { AnyFiber, Env } from "../../internal/platform/env.ts"
import { spawn } from "../../internal/platform/fibers.ts"
import { nowOf } from "../../internal/time/time.ts"
import type { QuotaAction, QuotaLimit, QuotaReply, StoreService } from "../../Store/index.ts"
import { StoreWaiters } from "../../Store/waiting/waiters.ts"
import { Engine } from "../engine.ts"
import { Charge, charged, checkUnits } from "./charge.ts"
import { QuotaClaim } from "./claim.ts"
import { LastKnown } from "./lastKnown.ts"
import type { RateLimitCall, Settings } from "./options.ts"
import { KeyedQuotas } from "./overflow.ts"
import { costsOf, isRefunded, isTooHigh, longestOf } from "./rules.ts"
import { type QuotaWaiters, SharedTake } from "./shared.ts"

export interface QuotaRequest extends RateLimitCall {
  /** Hears the state of the quota as the call is admitted or refused, at no further round trip. */
  readonly onReply?: ((reply: QuotaReply) => void) | undefined
  /** For a server. A request that leaves keeps its cost, whatever `count` says, and one that the server sheds gets it back. */
  readonly wasLetIn?: (() => boolean) | undefined
}

export class RateLimiterEngine extends Engine<Settings, QuotaRequest, RateLimitError | StoreError> {
  readonly local = new KeyedQuotas(this)
  readonly storeWaiters: QuotaWaiters = new StoreWaiters()
  private readonly lastKnown = new LastKnown()

  constructor(name: string, settings: Settings, store: StoreService | undefined) {
    super("rateLimit", name, settings, store)
  }

  override configure(settings: Settings, env: Env): void {
    const from = this.settings.limits
    this.settings = settings
    if (JSON.stringify(from) !== JSON.stringify(settings.limits)) this.local.migrate(from, env)
    // The store keeps a key only as long as its old limits need. Asking for nothing tells it of the new ones.
    if (settings.shared && longestOf(settings.limits) > longestOf(from))
      for (const key of this.lastKnown.keys)
        spawn(detached(env).context, this.act(detached(env), key, { _tag: "Take", cost: 0 }))
    this.storeWaiters.wakeAll()
  }

  override keys(): Iterable<string> {
    return [...this.local.own.table.entries.keys(), ...this.lastKnown.keys]
  }

  report(): object {
    const { keys, queued } = this.local.report()
    return { keys, queued: queued + this.storeWaiters.size }
  }

  /** Only a store knows a shared quota, and under `count: "failures"` a running call may give its cost back. */
  override refusesFor({ cost = 1, count, key = "" }: QuotaRequest, env: Env): number {
    const { limits, maxWait, shared } = this.settings
    if (shared || count === "failures") return 0
    return this.local.check(this.keyFor(key), nowOf(env), costsOf(limits, cost)).waitMs - maxWait
  }

  override bars(call: QuotaRequest, env: Env): boolean {
    const [key, now] = [this.keyFor(call.key ?? ""), nowOf(env)]
    if (this.settings.shared) return this.lastKnown.isPaused(key, now)
    return this.local.check(key, now, 0).pausedForMs > 0 || this.refusesFor(call, env) > 0
  }

  protect<A, E, R>(
    self: Effect.Effect<A, E, R>,
    call: QuotaRequest,
    fiber: AnyFiber
  ): Effect.Effect<A, E | RateLimitError | StoreError, R> {
    const { cost = 1, key = "" } = call
    const { limits, shared } = this.settings
    if (call.cost !== undefined) checkUnits(limits, cost, "cost")
    const charge = new Charge(this, limits, costsOf(limits, cost))
    if (isTooHigh(limits, charge.estimate)) return this.refuse(fiber, "RateLimitError", key, "cost-too-high")
    const plain = !shared && call.count !== "failures" && call.onReply === undefined
    if (plain && this.local.takeNow(key, fiber, charge)) return charged(fiber, self, charge)
    return this.request(self, call, new QuotaClaim(fiber, key, cost, rankIn(call.priority, fiber), charge))
  }

  act(env: Env, key: string, action: QuotaAction): Effect.Effect<QuotaReply, StoreError> {
    const { limits } = this.settings
    return Effect.map(
      this.access.use(env, (store) => store.quota({ name: this.name, key }, limits, action)),
      (reply) => (this.heard(key, reply, limits, nowOf(env)), reply)
    )
  }

  heard(key: string, reply: QuotaReply, limits: ReadonlyArray<QuotaLimit>, now: number): void {
    this.lastKnown.note(key, reply, limits, now, this.settings.maxKeys)
  }

  /** The way in for a call that may have to wait, or whose cost may come back. */
  private request<A, E, R>(
    self: Effect.Effect<A, E, R>,
    call: QuotaRequest,
    claim: QuotaClaim
  ): Effect.Effect<A, E | RateLimitError | StoreError, R> {
    const { charge, fiber, key } = claim
    const take = this.settings.shared ? new SharedTake(this, claim, call.onReply) : undefined
    let started = false
    const turn = Effect.suspend(() =>
      take === undefined ? this.enterLocal(claim, call) : this.enterShared(take, claim, call)
    )
    const start = (): Effect.Effect<A, E, R> => {
      if (claim.waited !== undefined) this.waited(fiber, key, claim.waited)
      return afterQueue(fiber, () => {
        started = true
        if (claim.lateAt < Infinity && nowOf(fiber) > claim.lateAt) charge.startLate()
        return charged(fiber, self, charge)
      })
    }
    return guarded(Effect.flatMap(turn, start), (exit) => {
      take?.stopWaiting()
      this.local.leave(claim)
      if (started && call.wasLetIn !== undefined && Exit.hasInterrupts(exit)) return undefined
      const isShed = started && call.wasLetIn?.() === false && isRejection(errorOf(exit))
      // With `count: "failures"` the cost is held while the call runs, so parallel attempts cannot get past the limit.
      if (isShed || isRefunded(call.count, started ? verdictOf(exit, call, fiber, 0) : undefined)) charge.refund()
      if (isShed && take === undefined) call.onReply?.(this.local.check(key, nowOf(fiber), claim.cost))
      return undefined
    })
  }

  /** Goes on from the store's last word, and not from a full quota. */
  private fallBack(claim: QuotaClaim, call: QuotaRequest): Effect.Effect<void, RateLimitError> {
    const [{ fiber, key }, { local }] = [claim, this]
    const now = nowOf(fiber)
    const known = this.lastKnown.take(key, this.settings.limits, now)
    if (known !== undefined) local.raise(key, now, known.meter)
    if (known !== undefined && known.pausedForMs > 0) local.pause(key, now, known.pausedForMs)
    return this.enterLocal(claim, call)
  }

  private enterLocal(claim: QuotaClaim, { onReply }: QuotaRequest): Effect.Effect<void, RateLimitError> {
    const entered = this.local.enter(claim)
    if (onReply === undefined) return entered
    return Effect.onExitPrimitive(entered, () =>
      Effect.sync(() => onReply(this.local.check(claim.key, nowOf(claim.fiber), claim.cost)))
    )
  }

  private enterShared(
    take: SharedTake,
    claim: QuotaClaim,
    call: QuotaRequest
  ): Effect.Effect<void, RateLimitError | StoreError> {
    const turn = this.storeWaiters.acquire(claim.fiber, take)
    if (call.onStoreError === "fail") return turn
    return Effect.catch(turn, (error) => {
      if (error._tag !== "StoreError") return Effect.fail(error)
      return call.onStoreError === "allow" ? Effect.void : this.fallBack(claim, call)
    })
  }
}
