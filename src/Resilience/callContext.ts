import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import { follow } from "../internal/call/followSignal.ts"
import { frameOf, stoppedBy } from "../internal/call/frame.ts"
import { signalOfTry } from "../internal/call/signal.ts"
import { toEffect } from "../internal/call/thenable.ts"
import type { AnyEffect, AnyFiber } from "../internal/platform/env.ts"
import type { Call } from "./policy.ts"

/** What a fallback or a `beforeRetry` is told of the call. */
export interface CallContext {
  /** Aborted if the call is given up while the function runs. */
  readonly signal: AbortSignal
  /** The call's `key`. */
  readonly key: string | undefined
  /** The call's `data`. */
  readonly data: unknown
}

/** Set in the Promise client, where whatever a function throws is a failure and not a defect. */
export const ThrowsAreFailures = Context.Reference<boolean>("effect-resilience/ThrowsAreFailures", {
  defaultValue: () => false
})

/** Runs a user's function, which may give a value, a promise or an Effect, with the call's context and `more`. */
export const withCallContext = <More extends object>(
  fiber: AnyFiber,
  call: Call,
  more: More,
  run: (context: CallContext & More) => unknown
): AnyEffect => {
  const [{ context }, frame] = [fiber, frameOf(fiber)]
  let controller: AbortController | undefined
  const controllerOf = (): AbortController => {
    if (controller !== undefined) return controller
    controller = new AbortController()
    signalOfTry(controller.signal, context)
    follow(controller, frame.caller.signal)
    // A fallback's stream goes on after its function has returned.
    frame.stream?.onEnd.push(() => controller!.abort())
    return controller
  }
  const given = {
    ...more,
    key: call.key,
    data: call.data ?? frame.caller.data,
    get signal(): AbortSignal {
      return controllerOf().signal
    }
  }
  return Effect.onInterrupt(
    Effect.suspend(() => toEffect(run(given))),
    () => Effect.sync(() => controllerOf().abort(stoppedBy(frame)?.stopped?.reason))
  )
}
