import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { RateLimitError, type StoreError } from "../../Errors.ts"
import { envOf } from "../../internal/env.ts"
import { spawn } from "../../internal/fibers.ts"
import { frameOf } from "../../internal/frame.ts"
import { nowOf } from "../../internal/time.ts"
import type { QuotaReply } from "../../Store/index.ts"
import type { Refusal, StoreRequest, StoreWaiters } from "../../Store/waiters.ts"
import type { Engine } from "../engine.ts"
import type { QuotaClaim } from "./local.ts"
import type { Settings } from "./options.ts"

type Failure = RateLimitError | StoreError
type Owner = Engine<Settings, never, unknown> & { readonly capacity: number; readonly storeWaiters: StoreWaiters }

/** One call's attempts to spend from a quota in the store. */
export class SharedTake implements StoreRequest<Failure> {
  readonly key: string
  readonly lane = 0
  readonly exact = true
  readonly queue: number
  readonly maxWait: number
  private readonly owner: Owner
  private readonly claim: QuotaClaim
  private readonly onReply: ((reply: QuotaReply) => void) | undefined
  private paused = false

  constructor(owner: Owner, claim: QuotaClaim, onReply: ((reply: QuotaReply) => void) | undefined) {
    this.key = claim.key
    this.queue = owner.settings.queue
    this.maxWait = owner.settings.maxWait
    this.owner = owner
    this.claim = claim
    this.onReply = onReply
  }

  readonly ask = Effect.callback<number, Failure>((resume) => {
    const { key, owner, claim } = this
    const { cost, fiber } = claim
    const { access, name, settings } = owner
    if (cost > owner.capacity) return resume(owner.refuse(fiber, RateLimitError, key, "cost-too-high"))
    const { context } = fiber
    const frame = frameOf(fiber)
    let waiting = true
    // The request outlives an interruption, so that what it took can be given back.
    const take = spawn(context, access.storeOf(fiber).quota({ name, key }, settings.limits, { _tag: "Take", cost }))
    frame.beginWait(nowOf(fiber))
    claim.refund = () => {
      if (waiting) frame.endWait(nowOf(fiber))
      waiting = false
      take.addObserver((exit) => {
        if (Exit.isFailure(exit) || exit.value.waitMs > 0) return
        access
          .start(envOf(context), (store) =>
            store.quota({ name, key }, settings.limits, { _tag: "Refund", cost, takenAt: exit.value.now })
          )
          .addObserver(() => owner.storeWaiters.wakeFirst(key))
      })
    }
    take.addObserver((exit) => {
      access.noteExit(waiting ? fiber : envOf(context), exit)
      if (!waiting) return
      waiting = false
      frame.endWait(nowOf(fiber))
      if (Exit.isFailure(exit)) return resume(Exit.failCause(exit.cause))
      this.onReply?.(exit.value)
      this.paused = exit.value.pausedForMs > 0
      resume(Exit.succeed(exit.value.waitMs))
    })
  })

  refuse(reason: Refusal, wait: number | undefined): Effect.Effect<never, Failure> {
    const own = reason === "deadline" || reason === "queue-full" ? reason : this.paused ? "paused" : "limit"
    return this.owner.refuse(this.claim.fiber, RateLimitError, this.key, own, wait)
  }

  waited(millis: number): void {
    this.owner.waited(this.claim.fiber, this.key, millis)
  }
}
