import * as Effect from "effect/Effect"
import { QueueNode, WaitQueue } from "../collections/waitQueue.ts"
import { priorities } from "../options/priority.ts"
import type { AnyFiber } from "../platform/env.ts"
import { mailbox, ON_WORKERS } from "../platform/workers.ts"
import { timersAreFake } from "../time/liveTime.ts"
import { nowOf } from "../time/time.ts"
import { type Cancellable, setTimer, type Timer } from "../time/timers.ts"
import { NestedWait } from "./deadlocks.ts"
import { type Frame, outerFrame } from "./frame.ts"
import { ownWait } from "./waits.ts"

/** The lane of calls that a holder waits for. It is above every priority. */
export const NESTED_LANE = priorities.length

/** Moves a queued call to `NESTED_LANE`. Lighter calls go first there: a heavy one may need the permits that their callers hold. */
export const hurry = <W extends QueueNode & { readonly weight: number }>(queue: WaitQueue<W>, waiter: W): boolean => {
  if (waiter.lane === NESTED_LANE || !queue.remove(waiter)) return false
  const heavier: Array<W> = []
  for (let last; (last = queue.newestIn(NESTED_LANE)) && last.weight > waiter.weight; queue.remove(last))
    heavier.unshift(last)
  for (const each of [waiter, ...heavier]) queue.push(each, NESTED_LANE)
  return true
}

/** A call that can wait in a `WaitQueue`. Make it in the call's own fiber. Any other call may then wake it. */
export class Waiter<E> extends QueueNode {
  readonly fiber: AnyFiber
  /** It has the deadline that the wait must keep to. */
  readonly frame: Frame
  /** How many permits it takes. */
  weight = 1
  tenant: string | undefined = undefined
  /** Set while it waits inside a hold. */
  nesting: NestedWait | undefined = undefined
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
