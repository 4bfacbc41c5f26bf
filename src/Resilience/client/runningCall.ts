import * as Cause from "effect/Cause"
import * as Exit from "effect/Exit"
import type { AnyExit, AnyFiber, Ending } from "../../internal/platform/env.ts"
import type { Frame } from "../../internal/call/frame.ts"
import { ifRequestEnds } from "../../internal/call/heartbeat.ts"
import type { Cancellable } from "../../internal/time/timers.ts"
import { QueueNode } from "../../internal/collections/waitQueue.ts"
import type { CallFrame } from "./callFrame.ts"
import { needsStack, rejectWithStack } from "./timeoutStack.ts"

export interface CallOwner {
  ended(call: RunningCall): void
}

/** One call of the Promise client, from its fiber's start until its promise settles. */
export class RunningCall extends QueueNode implements Ending<unknown, unknown> {
  readonly frame: Frame
  /** Set if it has a signal, and then the same as `frame`. */
  readonly own: CallFrame | undefined
  fiber: AnyFiber | undefined = undefined
  /** Set if it has ended before anything could listen. */
  exit: AnyExit | undefined = undefined
  private readonly owner: CallOwner
  private resolve: ((value: unknown) => void) | undefined = undefined
  private reject: ((error: unknown) => void) | undefined = undefined
  private heartbeat: Cancellable | undefined = undefined
  private unwatch: (() => void) | undefined = undefined

  constructor(owner: CallOwner, shared: Frame, own: CallFrame | undefined) {
    super()
    this.owner = owner
    this.frame = own ?? shared
    this.own = own
  }

  /** Ties it to its promise and its signal. */
  listen(resolve: (value: unknown) => void, reject: (error: unknown) => void): void {
    this.resolve = resolve
    this.reject = reject
    this.unwatch = this.own?.watch(this.fiber!)
  }

  /** On Workers, calls `forget` if its request ends first. */
  ifAbandoned(forget: () => void): void {
    this.heartbeat = ifRequestEnds(forget)
  }

  end(exit: AnyExit): void {
    const { frame, own, reject, resolve } = this
    if (resolve === undefined) return void (this.exit = exit)
    this.heartbeat?.cancel()
    this.unwatch?.()
    own?.end()
    this.owner.ended(this)
    if (Exit.isSuccess(exit)) return resolve(exit.value)
    if (frame.stopped !== undefined && Cause.hasInterrupts(exit.cause)) return reject!(frame.stopped.reason)
    const error = (Cause.hasInterruptsOnly(exit.cause) && own?.withdrawnWith) || Cause.squash(exit.cause)
    if (needsStack(error)) resolve(rejectWithStack(error))
    else reject!(error)
  }
}
