import * as Cause from "effect/Cause"
import * as Duration from "effect/Duration"
import * as Schema from "effect/Schema"
import { inspectWithCause, showCausesInJson } from "./internal/text/errorJson.ts"
import { RejectionId } from "./internal/call/outcome.ts"
import { recognizeCopies } from "./internal/platform/copies.ts"
import { stackless } from "./internal/text/stackless.ts"

export { InvalidOptionsError } from "./internal/options/invalid.ts"
export { RetryError } from "./internal/text/retryError.ts"

const rejectionFields = {
  /** The name of the policy that made the rejection. */
  policy: Schema.String,
  key: Schema.optional(Schema.String),
  /** When to come back, where that is known. */
  retryAfter: Schema.optional(Schema.Duration),
  retryAfterMs: Schema.optional(Schema.Number),
  message: Schema.optional(Schema.String)
}

/** What a timeout fails with. It is Effect's own class. */
export const TimeoutError: typeof Cause.TimeoutError = Cause.TimeoutError
/** What a timeout fails with. */
export type TimeoutError = Cause.TimeoutError

/** A circuit breaker refused the call. */
export class CircuitOpenError extends Schema.TaggedError<CircuitOpenError>()("CircuitOpenError", {
  ...rejectionFields,
  reason: Schema.Literals(["open", "half-open", "isolated", "recovering", "too-many-keys"])
}) {}

/** A bulkhead had no permit for the call. */
export class BulkheadFullError extends Schema.TaggedError<BulkheadFullError>()("BulkheadFullError", {
  ...rejectionFields,
  reason: Schema.Literals(["full", "max-wait", "deadline", "shed", "too-many-keys"])
}) {}

/** A rate limiter refused the call. */
export class RateLimitError extends Schema.TaggedError<RateLimitError>()("RateLimitError", {
  ...rejectionFields,
  reason: Schema.Literals(["limit", "paused", "queue-full", "deadline", "cost-too-high", "too-many-keys"])
}) {}

/** The throttle held the call back, because the dependency is refusing many. */
export class ThrottledError extends Schema.TaggedError<ThrottledError>()("ThrottledError", {
  ...rejectionFields,
  reason: Schema.Literals(["throttled", "too-many-keys"])
}) {}

/** A lock could not be taken, or its lease was lost while the work ran. */
export class LockError extends Schema.TaggedError<LockError>()("LockError", {
  ...rejectionFields,
  reason: Schema.Literals(["held", "queue-full", "deadline", "lease-lost", "store-failed", "too-many-keys"]),
  cause: Schema.optional(Schema.Defect())
}) {}

/** The store that holds shared state did not answer, or answered with an error. */
export class StoreError extends Schema.TaggedError<StoreError>()("StoreError", {
  reason: Schema.Literals(["timeout", "unavailable", "failed"]),
  message: Schema.String,
  cause: Schema.optional(Schema.Defect())
}) {}

/** The Promise client was disposed before or during the call. */
export class DisposedError extends Schema.TaggedError<DisposedError>()("DisposedError", { message: Schema.String }) {}

/** Any refusal by one of our policies. */
export type Rejection = CircuitOpenError | BulkheadFullError | RateLimitError | ThrottledError | LockError

for (const { prototype } of [
  CircuitOpenError,
  BulkheadFullError,
  RateLimitError,
  ThrottledError,
  LockError,
  StoreError
]) {
  Object.defineProperties(prototype, {
    [RejectionId]: { value: true },
    [Symbol.for("nodejs.util.inspect.custom")]: { value: inspectWithCause, writable: true, configurable: true }
  })
}

for (const [name, type] of Object.entries({
  CircuitOpenError,
  BulkheadFullError,
  RateLimitError,
  ThrottledError,
  LockError,
  StoreError,
  DisposedError,
  TimeoutError
}))
  recognizeCopies(type, name)

showCausesInJson(LockError)
showCausesInJson(StoreError)

const explanations: Readonly<Record<Rejection["reason"], string>> = {
  open: "the circuit is open",
  "half-open": "the circuit is half-open and its probes are taken",
  isolated: "the circuit is isolated",
  recovering: "the circuit is letting traffic back gradually",
  full: "all permits and queue places are taken",
  "max-wait": "no permit came within maxWait, or the wait that an adaptive limit allows",
  deadline: "its turn would come too late for the call's deadline",
  shed: "a call of higher priority took its queue place",
  limit: "the rate limit is spent",
  paused: "the rate limiter is paused",
  "queue-full": "the queue is full",
  "cost-too-high": "its cost is more than the rate limiter can ever hold",
  throttled: "the dependency is refusing too many calls",
  held: "the lock is held",
  "lease-lost": "the lock's lease was lost",
  "store-failed": "the store failed",
  "too-many-keys": "maxKeys keys are in use"
}

export type RejectionClass<T> = Function & { readonly prototype: T }

/** Makes a rejection without the Schema check of its constructor, which would cost more than the whole call. */
export const rejection = <T extends Rejection>(
  type: RejectionClass<T>,
  policy: string,
  key: string | undefined,
  reason: T["reason"],
  wait?: number
): T => {
  const error: Record<string, unknown> = stackless(() => Reflect.construct(Error as Function, [], type))
  error._tag = type.prototype.name
  // Assigned, which makes it enumerable: Effect prints an error through toJSON, which would leave it out otherwise.
  error.message = `Policy "${policy}" stopped the call: ${explanations[reason]}`
  error.policy = policy
  error.reason = reason
  if (key !== undefined) error.key = key
  if (wait !== undefined && wait < Infinity) {
    // Rounded up, past the noise of float sums, so that coming back on time is never too early.
    const millis = Math.max(0, Math.ceil(wait - 1e-6))
    error.retryAfter = Duration.millis(millis)
    error.retryAfterMs = millis
  }
  return error as typeof error & T
}
