import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import { RateLimitError, type StoreError } from "../../Errors.ts"
import { type AnyFiber, type Env, guarded, nowOf, retain } from "../../internal/env.ts"
import { ownWait } from "../../internal/frame.ts"
import { verdictOf } from "../../internal/outcome.ts"
import { Engine } from "../engine.ts"
import type { QuotaAction, QuotaReply, StoreService } from "../Store/index.ts"
import { Turns } from "../Store/turns.ts"
import { capacityOf, LocalQuotas, Ticket } from "./local.ts"
import type { RateLimitCall, Settings } from "./options.ts"

export interface Call extends RateLimitCall {
  /** Hears the state of the quota as the call is admitted or refused, at no further round trip. */
  readonly onReply?: ((reply: QuotaReply) => void) | undefined
}

export class Limiter extends Engine<Settings, Call, RateLimitError | StoreError> {
  readonly local = new LocalQuotas(this)
  readonly turns = new Turns()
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
    this.turns.nudgeAll()
  }

  report(): object {
    return this.local.report()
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

    const ticket = new Ticket(fiber, key, cost)
    let started = false
    return guarded(
      () =>
        Effect.flatMap(shared ? this.enterShared(ticket, call) : this.enterLocal(ticket, call), () => {
          started = true
          return self
        }),
      (exit) => {
        this.local.leave(ticket)
        if (started && call.count !== "failures") return undefined
        // The cost is held while the call runs, so parallel attempts cannot get past the limit.
        const verdict = started ? verdictOf(exit, call, fiber, 0) : "ignored"
        if (verdict === "success" || verdict === "ignored") ticket.refund?.()
        return undefined
      }
    )
  }

  act(env: Env, key: string, action: QuotaAction): Effect.Effect<QuotaReply, StoreError> {
    return this.link.use(env, (store) => store.quota({ name: this.name, key }, this.settings.limits, action))
  }

  private enterLocal(ticket: Ticket, { onReply }: Call): Effect.Effect<void, RateLimitError> {
    const entered = this.local.enter(ticket)
    if (onReply === undefined) return entered
    return Effect.onExitPrimitive(entered, () =>
      Effect.sync(() => onReply(this.local.check(ticket.key, nowOf(ticket.fiber), ticket.cost)))
    )
  }

  private enterShared(ticket: Ticket, call: Call): Effect.Effect<void, RateLimitError | StoreError> {
    const { cost, fiber, key } = ticket
    const env = retain(fiber)
    const id = { name: this.name, key }
    let paused = false
    const ask = Effect.suspend((): Effect.Effect<number, RateLimitError | StoreError> => {
      if (cost > this.capacity) return this.refuse(fiber, RateLimitError, key, "cost-too-high")
      const { limits } = this.settings
      // The request outlives an interruption, so that what it took can be given back.
      const take = this.link.start(env, (store) => store.quota(id, limits, { _tag: "Take", cost }))
      ticket.refund = () =>
        take.addObserver((exit) => {
          if (Exit.isFailure(exit) || exit.value.waitMs > 0) return
          this.link
            .start(env, (store) => store.quota(id, limits, { _tag: "Refund", cost, takenAt: exit.value.now }))
            .addObserver(() => this.turns.nudge(key))
        })
      return Effect.map(ownWait(fiber, Fiber.join(take)), (reply) => {
        call.onReply?.(reply)
        paused = reply.pausedForMs > 0
        return reply.waitMs
      })
    })
    const turn = this.turns.contend(fiber, {
      key,
      lane: 0,
      queue: this.settings.queue,
      maxWait: this.settings.maxWait,
      ask,
      exact: true,
      refuse: (reason, wait) =>
        this.refuse(
          fiber,
          RateLimitError,
          key,
          reason === "deadline" || reason === "queue-full" ? reason : paused ? "paused" : "limit",
          wait
        ),
      waited: (millis) => this.waited(fiber, key, millis)
    })
    if (call.onStoreError === "fail") return turn
    return Effect.catchTag(turn, "StoreError", () =>
      call.onStoreError === "allow" ? Effect.void : this.enterLocal(ticket, call)
    )
  }
}
