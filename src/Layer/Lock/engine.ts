import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import { LockError } from "../../Errors.ts"
import { Frame, outerFrame } from "../../internal/call/frame.ts"
import { guarded } from "../../internal/call/guarded.ts"
import { holding, whenNested } from "../../internal/call/holds.ts"
import { stoppable } from "../../internal/call/stoppable.ts"
import { afterQueue } from "../../internal/call/waits.ts"
import { type AnyFiber, type Env, envOf } from "../../internal/platform/env.ts"
import { nowOf } from "../../internal/time/time.ts"
import { StoreAccess } from "../../Store/access.ts"
import { LeaseRequest } from "../../Store/leases/leaseRequest.ts"
import { makeMemoryStore } from "../../Store/memory.ts"
import { StoreWaiters } from "../../Store/waiting/waiters.ts"
import { hubOf } from "../../Telemetry/hub.ts"
import { Engine } from "../engine.ts"
import type { LockRequest, Settings } from "./options.ts"

export const FencingToken = Context.Reference<number | undefined>("effect-resilience/FencingToken", {
  defaultValue: () => undefined
})

export class LockEngine extends Engine<Settings, LockRequest, LockError> {
  readonly storeWaiters = new StoreWaiters<LockError, LeaseRequest<LockError>>()
  /** How many calls hold or want each key. */
  private readonly users = new Map<string, number>()
  private memory: StoreAccess | undefined

  accessOf(env: Env): StoreAccess {
    if (this.settings.shared) return this.access
    return (this.memory ??= new StoreAccess(this.name, "lock", makeMemoryStore(env.getRef(Clock.Clock))))
  }

  report(): object {
    return { keys: this.users.size, queued: this.storeWaiters.size }
  }

  protect<A, E, R>(
    self: Effect.Effect<A, E, R>,
    call: LockRequest,
    fiber: AnyFiber
  ): Effect.Effect<A, E | LockError, R> {
    const { name, settings, users } = this
    const { key = "", maxWait = settings.maxWait } = call
    // A lease lapses in case its holder has died. In one process the holder is alive, however long it stalls.
    const ttl = settings.shared ? (call.ttl ?? settings.ttl) : Infinity
    const access = this.accessOf(fiber)
    // Two policies with one name and one store have the same locks.
    const [store, id] = [access.storeOf(fiber), `${name.length}:${name}${key}`]
    const request = new LeaseRequest<LockError>(fiber, {
      access,
      id: { stage: "lock", name, key },
      ttl,
      limit: () => 1,
      permits: 1,
      isShared: settings.shared,
      onFreed: () => this.storeWaiters.wakeFirst(key),
      lane: 0,
      queue: settings.queue,
      maxWait,
      watchNesting: (refuse) => whenNested(fiber, store, id, refuse),
      refuse: (reason) =>
        reason === "nested"
          ? this.refuseNested(fiber, LockError, key, "held")
          : this.refuse(fiber, LockError, key, reason === "deadline" || reason === "queue-full" ? reason : "held"),
      waited: (millis) => this.waited(fiber, key, millis)
    })
    let counted = false
    let held = false
    const work = (): Effect.Effect<A, E | LockError, R> => {
      const lease = request.lease!
      const { fencingToken } = lease
      held = true
      hubOf(fiber)?.emit(fiber, { _tag: "LockAcquired", name, key: key || undefined, fencingToken })
      const env = envOf(fiber.context)
      return stoppable<A, E, R, LockError>(
        Effect.provideService(
          Effect.withFiber((holder) => holding(holder, self, store, id)),
          FencingToken,
          fencingToken
        ),
        fiber,
        new Frame(outerFrame(fiber)),
        (stop) => lease.keep(fiber, () => stop({ reason: this.rejected(env, LockError, key, "lease-lost") }))
      )
    }
    return guarded(
      Effect.suspend(() => {
        if (!users.has(key) && users.size >= settings.maxKeys)
          return this.refuse(fiber, LockError, key, "too-many-keys")
        users.set(key, (users.get(key) ?? 0) + 1)
        counted = true
        const turn = Effect.mapError(this.storeWaiters.acquire(fiber, request), (cause) =>
          cause._tag === "StoreError"
            ? Object.assign(this.rejected(fiber, LockError, key, "store-failed"), { cause })
            : cause
        )
        return Effect.flatMap(turn, () => afterQueue(fiber, work))
      }),
      (exit) => {
        if (counted && users.get(key) === 1) users.delete(key)
        else if (counted) users.set(key, users.get(key)! - 1)
        const now = settings.shared ? nowOf(fiber) : undefined
        if (held) hubOf(fiber)?.emit(fiber, { _tag: "LockReleased", name, key: key || undefined })
        return request.close()?.release(fiber, exit, () => this.storeWaiters.wakeFirst(key, now))
      }
    )
  }
}
