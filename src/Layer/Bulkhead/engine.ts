import * as Effect from "effect/Effect"
import type { BulkheadFullError, StoreError } from "../../Errors.ts"
import type { AnyFiber, Env } from "../../internal/platform/env.ts"
import { StoreWaiters } from "../../Store/waiting/waiters.ts"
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
    this.storeWaiters.expelHeavierThan(mostPermitsFor(settings))
    this.storeWaiters.wakeAll()
    this.changed(env)
  }

  report(): object {
    return { keys: this.local.keys, ...this.sums }
  }

  override keys(): Iterable<string> {
    return this.local.table.entries.keys()
  }

  override levels(): Levels {
    const { limit, queued, running } = this.sums
    return { "bulkhead.running": running, "bulkhead.queued": queued, "bulkhead.limit": limit }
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
      return this.refuse(fiber, "BulkheadFullError", call.key ?? "", "full")
    return this.settings.shared ? protectShared(this, self, call, fiber) : this.local.protect(self, call, fiber)
  }

  changed(env: Env): void {
    const hub = hubOf(env)
    if (hub === undefined) return
    const { limit, queued, running } = this.sums
    hub.deliver(env, { _tag: "BulkheadChanged", name: this.name, running, queued, limit })
  }

  /** Over all keys. */
  private get sums(): Readonly<Record<"running" | "queued" | "limit", number>> {
    const { queued, running, totalLimit } = this.local
    return { running, queued: queued + this.storeWaiters.size, limit: totalLimit }
  }
}
