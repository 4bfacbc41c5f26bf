import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type { LockError } from "../../Errors.ts"
import { Frame, outerFrame } from "../../internal/call/frame.ts"
import { guarded } from "../../internal/call/guarded.ts"
import { holding } from "../../internal/call/holds.ts"
import { stoppable } from "../../internal/call/stoppable.ts"
import { afterQueue } from "../../internal/call/waits.ts"
import { ShortKeyMap } from "../../internal/collections/keyTable.ts"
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

/** The locks of one place: this process, or the store. */
class Locks {
  readonly waiters = new StoreWaiters<LockError, LeaseRequest<LockError>>()
  /** How many calls hold or want each key. A long key is whole in the store, and short in this process. */
  readonly users = new ShortKeyMap<{ readonly key: string; count: number }>()
}

export class LockEngine extends Engine<Settings, LockRequest, LockError> {
  private readonly local = new Locks()
  private readonly shared = new Locks()
  private memory: StoreAccess | undefined

  accessOf(env: Env, isShared: boolean = this.settings.shared): StoreAccess {
    if (isShared) return this.access
    return (this.memory ??= new StoreAccess(this.name, "lock", makeMemoryStore(env.getRef(Clock.Clock))))
  }

  waiting(key: string): number {
    return this.local.waiters.waiting(key) + this.shared.waiters.waiting(key)
  }

  /** Whether calls have the key that began before `shared` changed. */
  isHeldFromBefore(key: string): boolean {
    return (this.settings.shared ? this.local : this.shared).users.has(key)
  }

  report(): object {
    const { local, shared } = this
    return { keys: local.users.size + shared.users.size, queued: local.waiters.size + shared.waiters.size }
  }

  /** After `shared` has changed, a call takes both locks for as long as calls from before have the key. */
  protect<A, E, R>(
    self: Effect.Effect<A, E, R>,
    call: LockRequest,
    fiber: AnyFiber
  ): Effect.Effect<A, E | LockError, R> {
    const { key = "" } = call
    const isShared = this.settings.shared
    const [{ users }, other] = isShared ? [this.shared, this.local] : [this.local, this.shared]
    let counted: { readonly key: string; count: number } | undefined
    const enter = (): Effect.Effect<A, E | LockError, R> => {
      if (!users.has(key) && users.size >= this.settings.maxKeys)
        return this.refuse(fiber, "LockError", key, "too-many-keys")
      counted = users.get(key) ?? { key, count: 0 }
      if (counted.count++ === 0) users.set(key, counted)
      const before = other.users.get(key)?.key
      if (before === undefined) return this.hold(self, call, fiber, isShared, true)
      // The local lock always comes first, so that two calls cannot wait for each other.
      const [localKey, sharedKey] = isShared ? [before, key] : [key, before]
      const inner = Effect.withFiber((holder) => this.hold(self, { ...call, key: sharedKey }, holder, true, true))
      return this.hold(inner, { ...call, key: localKey }, fiber, false, false)
    }
    return guarded(Effect.suspend(enter), () => {
      if (counted !== undefined && --counted.count === 0) users.delete(key)
      return undefined
    })
  }

  private hold<A, E, R>(
    self: Effect.Effect<A, E, R>,
    call: LockRequest,
    fiber: AnyFiber,
    isShared: boolean,
    isReported: boolean
  ): Effect.Effect<A, E | LockError, R> {
    const { name, settings } = this
    const { waiters } = isShared ? this.shared : this.local
    const hub = isReported ? hubOf(fiber) : undefined
    const { key = "", maxWait = settings.maxWait } = call
    // A shared lease expires, since its holder's process may die. A local one never does.
    const ttl = isShared ? (call.ttl ?? settings.ttl) : Infinity
    const access = this.accessOf(fiber, isShared)
    // Two policies with one name and one store have the same locks.
    const [store, id] = [access.storeOf(fiber), `${name.length}:${name}${key}`]
    const request = new LeaseRequest<LockError>(fiber, {
      access,
      id: { stage: "lock", name, key },
      ttl,
      limit: () => 1,
      permits: 1,
      isShared,
      onFreed: () => waiters.wakeFirst(key),
      lane: 0,
      queue: settings.queue,
      maxWait,
      held: { owner: store, key: id },
      refuse: (reason) =>
        reason === "nested"
          ? this.refuseNested(fiber, "LockError", key, "held")
          : this.refuse(fiber, "LockError", key, reason === "deadline" || reason === "queue-full" ? reason : "held"),
      waited: (millis) => this.waited(fiber, key, millis)
    })
    let held = false
    const work = (): Effect.Effect<A, E | LockError, R> => {
      const lease = request.lease!
      const { fencingToken } = lease
      held = true
      hub?.emit(fiber, { _tag: "LockAcquired", name, key: key || undefined, fencingToken })
      const env = envOf(fiber.context)
      return stoppable<A, E, R, LockError>(
        Effect.provideService(
          Effect.withFiber((holder) => holding(holder, self, store, id)),
          FencingToken,
          fencingToken
        ),
        fiber,
        new Frame(outerFrame(fiber)),
        (stop) => lease.keep(fiber, () => stop({ reason: this.rejected(env, "LockError", key, "lease-lost") }))
      )
    }
    return guarded(
      Effect.suspend(() => {
        const turn = Effect.mapError(waiters.acquire(fiber, request), (cause) =>
          cause._tag === "StoreError"
            ? Object.assign(this.rejected(fiber, "LockError", key, "store-failed"), { cause })
            : cause
        )
        return Effect.flatMap(turn, () => afterQueue(fiber, work))
      }),
      (exit) => {
        const now = isShared ? nowOf(fiber) : undefined
        if (held) hub?.emit(fiber, { _tag: "LockReleased", name, key: key || undefined })
        return request.close()?.release(fiber, exit, () => waiters.wakeFirst(key, now))
      }
    )
  }
}
