import type * as Effect from "effect/Effect"
import type { LockError } from "../../Errors.ts"
import * as O from "../../internal/options/options.ts"
import { Lock, lockDefinition } from "../../Layer/Lock/index.ts"
import type { LockCall } from "../../Layer/Lock/options.ts"
import type { Policy } from "../policy.ts"
import { serviceCombinator, statefulStage } from "./stateful.ts"

export const lockStage = /* @__PURE__ */ statefulStage({
  name: "lock",
  wraps: "call",
  definition: lockDefinition,
  service: Lock,
  controls: "lock",
  callOptions: { lockKey: O.text },
  forCall: (own, { key = own.key, lockKey = key }) => ({ ...own, key: lockKey })
})

/**
 * Runs one call at a time for each `key`. It is not reentrant. Needs `LockLayer`.
 *
 * @example
 * settle(invoice).pipe(Resilience.lock({ key: invoice.id, maxWait: "5s" }))
 */
export const lock: {
  (options?: LockCall): Policy<LockError, Lock>
  <A, E, R>(self: Effect.Effect<A, E, R>, options?: LockCall): Effect.Effect<A, E | LockError, R | Lock>
} = /* @__PURE__ */ serviceCombinator(lockStage)
