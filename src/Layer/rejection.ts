import * as Duration from "effect/Duration"
import type { Rejection } from "../Errors.ts"
import { classOf } from "../internal/text/errorClasses.ts"
import { stackless } from "../internal/text/stackless.ts"

export type RejectionOf<Tag> = Extract<Rejection, { readonly _tag: Tag }>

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

/** Makes a rejection without the Schema check of its constructor, which would cost more than the whole call. */
export const rejection = <Tag extends Rejection["_tag"]>(
  tag: Tag,
  policy: string,
  key: string | undefined,
  reason: RejectionOf<Tag>["reason"],
  wait?: number
): RejectionOf<Tag> => {
  const error: Record<string, unknown> = stackless(() => Reflect.construct(Error as Function, [], classOf(tag)))
  error._tag = tag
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
  return error as typeof error & RejectionOf<Tag>
}
