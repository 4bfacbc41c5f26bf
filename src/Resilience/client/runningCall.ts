import * as Cause from "effect/Cause"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { Frame, type Stop } from "../../internal/call/frame.ts"
import { ifRequestEnds } from "../../internal/call/heartbeat.ts"
import { isLateAnswer } from "../../internal/call/predicates.ts"
import { onAbort } from "../../internal/call/signal.ts"
import { QueueNode } from "../../internal/collections/waitQueue.ts"
import type { AnyEffect, AnyFiber } from "../../internal/platform/env.ts"
import { spawn } from "../../internal/platform/fibers.ts"
import { CallFrame } from "./callFrame.ts"
import { needsStack, rejectWithStack } from "./timeoutStack.ts"

/** One call of the Promise client. It ties a fiber to a promise and to the caller's signal. */
export class RunningCall extends QueueNode {
  readonly frame: Frame
  fiber: AnyFiber | undefined = undefined

  /** A call with a signal has a `CallFrame` of its own. The others share one frame. */
  constructor(frame: Frame) {
    super()
    this.frame = frame
  }

  /** Runs `effect`, and calls `onEnd` before the promise settles. An abort reaches the call from its first step on. */
  run(context: Context.Context<never>, effect: AnyEffect, onEnd: () => void): Promise<unknown> {
    return new Promise((resolve, reject) => {
      const { frame } = this
      const unwatch =
        frame instanceof CallFrame ? onAbort(frame.caller.signal!, () => this.stop(frame.stopForSignal())) : undefined
      const heartbeat = ifRequestEnds(onEnd)
      const started = Effect.withFiber((fiber) => ((this.fiber = fiber), effect))
      this.fiber = spawn(context, started)
      this.fiber.addObserver((exit) => {
        heartbeat?.cancel()
        unwatch?.()
        if (frame instanceof CallFrame) frame.end()
        onEnd()
        if (Exit.isSuccess(exit)) return resolve(exit.value)
        const error = this.errorIn(exit.cause)
        if (needsStack(error)) resolve(rejectWithStack(error))
        // A promise that is rejected before it has a handler takes the runtime's slow path.
        else void Promise.resolve().then(() => reject(error))
      })
    })
  }

  stop(why: Stop): void {
    this.frame.stop(this.fiber, why)
  }

  private errorIn(cause: Cause.Cause<unknown>): unknown {
    const { frame } = this
    if (frame.stopped !== undefined && Cause.hasInterrupts(cause)) return frame.stopped.reason
    const withdrawal = frame instanceof CallFrame && Cause.hasInterruptsOnly(cause) ? frame.withdrawnWith : undefined
    // The error that a predicate was asked about would hide the mistake in the predicate.
    const mistake = cause.reasons.filter(Cause.isDieReason).find(({ defect }) => isLateAnswer(defect))?.defect
    return withdrawal ?? mistake ?? Cause.squash(cause)
  }
}
