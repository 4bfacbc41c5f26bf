import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import { type AnyFiber, envOf } from "../../internal/platform/env.ts"
import { Frame, frameOf, type Interruptible, stoppedBy, withFrame } from "../../internal/call/frame.ts"
import { innermostHold, withHold } from "../../internal/call/holds.ts"
import { isTimeout, timeoutFrames } from "../../internal/call/outcome.ts"
import { firstSeen, onAbort, tryBehind } from "../../internal/call/signal.ts"
import { monotonic } from "../../internal/time/time.ts"

/** The outermost frame of a call that has a signal. */
export class CallFrame extends Frame {
  /** Set if the breaker of an enclosing client has withdrawn this call from a queue. */
  withdrawnWith: Error | undefined
  private readonly given: AbortSignal
  private clock: Clock.Clock | undefined
  private signalSince = 0

  constructor(signal: AbortSignal) {
    super(undefined)
    this.signal = this.given = signal
  }

  /** The context to run the call with. If the signal is a try's, the call has that try's deadline and holds. */
  enter(services: Context.Context<never>): Context.Context<never> {
    const clock = (this.clock = Context.get(services, Clock.Clock))
    this.signalSince = firstSeen(this.given, clock)
    const outer = tryBehind(this.given)
    if (outer === undefined) return withFrame(services, this)
    // Times mean nothing to another clock.
    if (Context.get(outer, Clock.Clock) === clock) this.parent = frameOf(envOf(outer))
    return withFrame(withHold(services, innermostHold(envOf(outer))), this)
  }

  /** Has the signal stop the call, until the returned function is called. */
  watch(fiber: AnyFiber): () => void {
    return onAbort(this.given, () => this.abort(fiber))
  }

  /** Stops the call for its signal. If that is a timeout's, a breaker inside can count it as one. */
  abort(fiber: AnyFiber): void {
    const reason: unknown = this.given.reason
    if (isTimeout(reason) && this.clock !== undefined) {
      const source = timeoutFrames.get(reason) ?? stoppedBy(this.parent)
      this.timeout = source?.timeout ?? monotonic(this.clock) - this.signalSince
    }
    this.stop(fiber, reason)
  }

  /** A cooperative timeout of an enclosing client is still one when it arrives through its try's signal. */
  override stop(inside: Interruptible, reason: unknown): void {
    const source = stoppedBy(this.parent)
    this.cooperative = source?.cooperative === true && source.stopped!.reason === reason
    super.stop(inside, reason)
  }

  override timeoutWatcher(): undefined {
    return undefined
  }

  override withdrawal(waiter: AnyFiber): Error | undefined {
    const rejection = super.withdrawal(waiter)
    this.withdrawnWith ??= rejection
    return rejection
  }
}
