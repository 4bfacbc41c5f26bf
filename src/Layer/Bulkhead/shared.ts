import * as Effect from "effect/Effect"
import { BulkheadFullError, type StoreError } from "../../Errors.ts"
import type { AnyFiber } from "../../internal/env.ts"
import { afterQueue } from "../../internal/frame.ts"
import { guarded } from "../../internal/guarded.ts"
import { whenNested } from "../../internal/holds.ts"
import { rankOf } from "../../internal/priority.ts"
import { nowOf } from "../../internal/time.ts"
import type { Cancellable } from "../../internal/timers.ts"
import { Lease } from "../../Store/lease.ts"
import type { StoreWaiters } from "../../Store/waiters.ts"
import type { Engine } from "../engine.ts"
import type { LocalPermits } from "./local.ts"
import type { BulkheadCall, Settings } from "./options.ts"
import { Permit } from "./partition.ts"

type Failure = BulkheadFullError | StoreError
type Owner = Engine<Settings, never, unknown> & { readonly local: LocalPermits; readonly storeWaiters: StoreWaiters }

/** Runs a call under a permit that is a lease in the store. */
export const protectShared = <A, E, R>(
  engine: Owner,
  self: Effect.Effect<A, E, R>,
  call: BulkheadCall,
  fiber: AnyFiber
): Effect.Effect<A, E | Failure, R> => {
  const { key = "", onStoreError } = call
  const { local, storeWaiters } = engine
  const { maxWait, queue = 0, ttl } = engine.settings
  const lease = new Lease(fiber, engine.access, { stage: "bulkhead", name: engine.name, key }, ttl)
  const permit = new Permit(fiber)
  let renewal: Cancellable | undefined
  const turn = (): Effect.Effect<void, Failure> =>
    storeWaiters.acquire<Failure>(fiber, {
      key,
      lane: rankOf(call.priority),
      queue,
      maxWait,
      ask: lease.ask(() => local.occupancyOf(key).limit, true),
      exact: false,
      watchNesting: (refuse) => whenNested(fiber, local, key, () => local.isDeadlocked(key) && refuse()),
      refuse: (reason) =>
        reason === "nested"
          ? engine.refuseNested(fiber, BulkheadFullError, key, "full")
          : engine.refuse(fiber, BulkheadFullError, key, reason === "queue-full" || maxWait === 0 ? "full" : reason),
      waited: (millis) => engine.waited(fiber, key, millis)
    })
  return guarded(
    () =>
      Effect.matchEffect(turn(), {
        onSuccess: (): Effect.Effect<A, E | Failure, R> => {
          // The lease also counts locally, so that falling back to local state does not double the limit.
          if (!local.count(permit, key)) return engine.refuse(fiber, BulkheadFullError, key, "too-many-keys")
          renewal = lease.keep(() => {})
          return afterQueue(fiber, () => local.holding(self, permit))
        },
        onFailure: (error): Effect.Effect<A, E | Failure, R> => {
          if (error._tag !== "StoreError" || onStoreError === "fail") return Effect.fail(error)
          return onStoreError === "allow" ? self : local.protect(self, call, fiber)
        }
      }),
    (exit) => {
      renewal?.cancel()
      local.leave(permit)
      const now = nowOf(fiber)
      return lease.release(exit, () => storeWaiters.wakeFirst(key, now))
    }
  )
}
