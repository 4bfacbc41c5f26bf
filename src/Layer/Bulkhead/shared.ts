import * as Effect from "effect/Effect"
import type { BulkheadFullError, StoreError } from "../../Errors.ts"
import { guarded } from "../../internal/call/guarded.ts"
import { afterQueue } from "../../internal/call/waits.ts"
import { rankIn } from "../../internal/call/frame.ts"
import type { AnyFiber } from "../../internal/platform/env.ts"
import { shortKey } from "../../internal/text/text.ts"
import { nowOf } from "../../internal/time/time.ts"
import type { Cancellable } from "../../internal/time/timers.ts"
import { LeaseRequest, offer } from "../../Store/leases/leaseRequest.ts"
import type { StoreWaiters } from "../../Store/waiting/waiters.ts"
import type { Engine } from "../engine.ts"
import type { LocalPermits } from "./local.ts"
import type { BulkheadCall, Settings } from "./options.ts"
import { isDeadlocked, mayHandOn } from "./rules.ts"

export type PermitWaiters = StoreWaiters<BulkheadFullError, LeaseRequest<BulkheadFullError>>
type Failure = BulkheadFullError | StoreError
type SharedBulkhead = Engine<Settings, never, unknown> & {
  readonly local: LocalPermits
  readonly storeWaiters: PermitWaiters
}

/** Runs a call under a permit that is a lease in the store. */
export const protectShared = <A, E, R>(
  engine: SharedBulkhead,
  self: Effect.Effect<A, E, R>,
  call: BulkheadCall,
  fiber: AnyFiber
): Effect.Effect<A, E | Failure, R> => {
  const { key = "", onStoreError, permits = 1 } = call
  const { local, storeWaiters } = engine
  const { maxWait, queue = 0, ttl } = engine.settings
  let renewal: Cancellable | undefined
  const request = new LeaseRequest<BulkheadFullError>(fiber, {
    access: engine.access,
    id: { stage: "bulkhead", name: engine.name, key },
    ttl,
    limit: () => local.occupancyOf(key).limit,
    permits,
    isShared: true,
    onFreed: () => storeWaiters.wakeFirst(key),
    lane: rankIn(call.priority, fiber),
    tenant: call.tenant && shortKey(call.tenant),
    queue,
    maxWait,
    held: { owner: local, key, isHopeless: (stuck) => isDeadlocked(local.occupancyOf(key), stuck, permits) },
    refuse: (reason) =>
      reason === "nested"
        ? engine.refuseNested(fiber, "BulkheadFullError", key, "full")
        : engine.refuse(
            fiber,
            "BulkheadFullError",
            key,
            reason === "queue-full" || reason === "too-large" || maxWait === 0 ? "full" : reason
          ),
    waited: (millis) => engine.waited(fiber, key, millis)
  })
  return guarded(
    Effect.suspend(() =>
      Effect.matchEffect(storeWaiters.acquire(fiber, request), {
        onSuccess: (): Effect.Effect<A, E | Failure, R> => {
          renewal = request.lease!.keep(fiber, () => {})
          // It takes a local permit too. Calls without a lease may hold those, after a store outage or a change of `shared`.
          return afterQueue(fiber, () => local.protect(self, call, fiber))
        },
        onFailure: (error): Effect.Effect<A, E | Failure, R> => {
          if (error._tag !== "StoreError" || onStoreError === "fail") return Effect.fail(error)
          return onStoreError === "allow" ? self : local.protect(self, call, fiber)
        }
      })
    ),
    (exit) => {
      renewal?.cancel()
      const now = nowOf(fiber)
      const lease = request.close()
      const line = storeWaiters.lineOf(key)
      line?.recheck()
      if (lease === undefined) return undefined
      // Handing it on saves two round trips, in which the permit would stand idle.
      if (
        line !== undefined &&
        lease.isFresh(now) &&
        mayHandOn(now - lease.askedAt, local.occupancyOf(key), line) &&
        offer(line, lease)
      )
        return undefined
      return lease.release(fiber, exit, () => storeWaiters.wakeFirst(key, now))
    }
  )
}
