import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import { Frame, frameOf, type Stop, stoppedBy, withFrame } from "../../internal/call/frame.ts"
import { innermostHold, withHold } from "../../internal/call/holds.ts"
import { isTimeout, ownTimeouts } from "../../internal/call/outcome.ts"
import { firstSeen, tryBehind } from "../../internal/call/signal.ts"
import { type AnyFiber, envOf } from "../../internal/platform/env.ts"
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
    this.given = signal
    this.caller = { signal }
  }

  /** The context to run the call with. If the signal is a try's, the call has that try's deadline and holds. */
  enter(services: Context.Context<never>): Context.Context<never> {
    const clock = (this.clock = Context.get(services, Clock.Clock))
    this.signalSince = firstSeen(this.given, clock)
    const outer = tryBehind(this.given)
    if (outer === undefined) return withFrame(services, this)
    this.caller = { signal: this.given, priority: frameOf(envOf(outer)).caller.priority }
    // Times mean nothing to another clock.
    if (Context.get(outer, Clock.Clock) === clock) this.parent = frameOf(envOf(outer))
    return withFrame(withHold(services, innermostHold(envOf(outer))), this)
  }

  /** Why the signal has aborted. If the reason is a timeout, a breaker inside can count the call as timed out. */
  stopForSignal(): Stop {
    const reason: unknown = this.given.reason
    const outer = stoppedBy(this.parent)?.stopped
    // An enclosing client's timeout arrives through the try's signal, and is still cooperative if it was.
    if (outer !== undefined && outer.reason === reason) return outer
    if (!isTimeout(reason) || this.clock === undefined) return { reason }
    return { reason, timeoutMs: ownTimeouts.get(reason)?.duration ?? monotonic(this.clock) - this.signalSince }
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
