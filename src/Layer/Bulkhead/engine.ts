import * as Effect from "effect/Effect"
import { BulkheadFullError, type StoreError } from "../../Errors.ts"
import type { AnyFiber, Env } from "../../internal/env.ts"
import { StoreWaiters } from "../../Store/waiters.ts"
import { hubOf, type Levels } from "../../Telemetry/hub.ts"
import { Engine } from "../engine.ts"
import { LocalPermits } from "./local.ts"
import type { BulkheadCall, Settings } from "./options.ts"
import { mostPermitsFor } from "./rules.ts"
import { type PermitWaiters, protectShared } from "./shared.ts"

type Failure = BulkheadFullError | StoreError

export class BulkheadEngine extends Engine<Settings, BulkheadCall, Failure> {
  readonly local = new LocalPermits(this)
  readonly storeWaiters: PermitWaiters = new StoreWaiters((env) => this.changed(env))

  /** The longest wait for an adaptive limit that has had no answer yet, and so has nothing to judge a wait by. */
  coldWait = Infinity

  override configure(settings: Settings, env: Env): void {
    this.settings = settings
    this.local.reconfigured(env)
    this.storeWaiters.wakeAll()
    this.changed(env)
  }

  report(): object {
    const { keys, queued, running, totalLimit } = this.local
    return { keys, running, queued: queued + this.storeWaiters.size, limit: totalLimit }
  }

  levels(): Levels {
    const { queued, running, totalLimit } = this.local
    return {
      "bulkhead.running": running,
      "bulkhead.queued": queued + this.storeWaiters.size,
      "bulkhead.limit": totalLimit
    }
  }

  override hasRoomFor(key: string, tries: number): boolean {
    const { limit, running } = this.local.occupancyOf(this.keyFor(key))
    return running < limit && tries <= limit
  }

  protect<A, E, R>(
    self: Effect.Effect<A, E, R>,
    call: BulkheadCall,
    fiber: AnyFiber
  ): Effect.Effect<A, E | Failure, R> {
    if ((call.permits ?? 1) > mostPermitsFor(this.settings))
      return this.refuse(fiber, BulkheadFullError, call.key ?? "", "full")
    return this.settings.shared ? protectShared(this, self, call, fiber) : this.local.protect(self, call, fiber)
  }

  /** Reports the sums over all keys. */
  changed(env: Env): void {
    const { local } = this
    hubOf(env)?.deliver(env, {
      _tag: "BulkheadChanged",
      name: this.name,
      running: local.running,
      queued: local.queued + this.storeWaiters.size,
      limit: local.totalLimit
    })
  }
}
