import * as Effect from "effect/Effect"
import { QueueNode } from "../collections/waitQueue.ts"
import type { AnyFiber } from "../platform/env.ts"
import { mailbox, ON_WORKERS } from "../platform/workers.ts"
import { timersAreFake } from "../time/liveTime.ts"
import { nowOf } from "../time/time.ts"
import { type Cancellable, setTimer, type Timer } from "../time/timers.ts"
import { type Frame, outerFrame } from "./frame.ts"
import { ownWait } from "./waits.ts"

/** A call that can wait in a `WaitQueue`. Make it in the call's own fiber. Any other call may then wake it. */
export class Waiter<E> extends QueueNode {
  readonly fiber: AnyFiber
  /** It has the deadline that the wait must keep to. */
  readonly frame: Frame
  private readonly mailbox = mailbox()
  private answer: Effect.Effect<void, E> | undefined = undefined
  private resume: ((answer: Effect.Effect<void, E>) => void) | undefined = undefined

  constructor(fiber: AnyFiber) {
    super()
    this.fiber = fiber
    this.frame = outerFrame(fiber)
  }

  /** Waits for `wake`, which may already have been called. */
  wait(): Effect.Effect<void, E> {
    return ownWait(
      this.fiber,
      Effect.callback<void, E>((resume) => {
        const answer = this.answer
        this.answer = undefined
        if (answer === undefined) this.resume = resume
        else resume(answer)
      })
    )
  }

  /**
   * The call goes on later, so that its code never runs inside the one that woke it. Waiters that are woken together can
   * all go `via` one of their fibers, in a single task of the scheduler.
   */
  wake(answer: Effect.Effect<void, E>, via: AnyFiber = this.fiber): void {
    const resume = this.resume
    this.resume = undefined
    if (resume === undefined) this.answer = answer
    else if (ON_WORKERS) this.mailbox(() => resume(answer))
    // The scheduler runs on a timer, and a test does not expect to advance time for a permit that is free.
    else if (timersAreFake()) void Promise.resolve(answer).then(resume)
    else via.currentDispatcher.scheduleTask(() => resume(answer), 0)
  }

  /** `setTimer`, for any call to use: the timer belongs to this waiter all the same. */
  setTimer(at: number, fire: () => void): Cancellable {
    let timer: Timer | undefined
    let cancelled = false
    this.mailbox(() => {
      if (!cancelled) timer = setTimer(this.fiber, nowOf(this.fiber), at, fire)
    })
    return {
      cancel: () => {
        cancelled = true
        timer?.cancel()
      }
    }
  }
}
