import * as Cause from "effect/Cause"
import * as Schema from "effect/Schema"
import { recognizeCopies } from "./internal/platform/copies.ts"
import { useClass } from "./internal/text/errorClasses.ts"
import { reasons } from "./internal/text/reasons.ts"

export { InvalidOptionsError } from "./internal/options/invalidOptionsError.ts"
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
  reason: Schema.Literals(reasons.CircuitOpenError)
}) {}

/** A bulkhead had no permit for the call. */
export class BulkheadFullError extends Schema.TaggedError<BulkheadFullError>()("BulkheadFullError", {
  ...rejectionFields,
  reason: Schema.Literals(reasons.BulkheadFullError)
}) {}

/** A rate limiter refused the call. */
export class RateLimitError extends Schema.TaggedError<RateLimitError>()("RateLimitError", {
  ...rejectionFields,
  reason: Schema.Literals(reasons.RateLimitError)
}) {}

/** The throttle held the call back, because the dependency is refusing many. */
export class ThrottledError extends Schema.TaggedError<ThrottledError>()("ThrottledError", {
  ...rejectionFields,
  reason: Schema.Literals(reasons.ThrottledError)
}) {}

/** A lock could not be taken, or its lease was lost while the work ran. */
export class LockError extends Schema.TaggedError<LockError>()("LockError", {
  ...rejectionFields,
  reason: Schema.Literals(reasons.LockError),
  cause: Schema.optional(Schema.Defect())
}) {}

/** The store that holds shared state did not answer, or answered with an error. */
export class StoreError extends Schema.TaggedError<StoreError>()("StoreError", {
  reason: Schema.Literals(reasons.StoreError),
  message: Schema.String,
  cause: Schema.optional(Schema.Defect())
}) {}

/** The Promise client was disposed before or during the call. */
export class DisposedError extends Schema.TaggedError<DisposedError>()("DisposedError", { message: Schema.String }) {}

/** Any refusal by one of our policies. */
export type Rejection = CircuitOpenError | BulkheadFullError | RateLimitError | ThrottledError | LockError

const classes = {
  CircuitOpenError,
  BulkheadFullError,
  RateLimitError,
  ThrottledError,
  LockError,
  StoreError,
  DisposedError
}
for (const [name, type] of Object.entries(classes)) useClass(name, type)

recognizeCopies(TimeoutError, Cause.isTimeoutError)
