import * as Effect from "effect/Effect"
import type { AnyFiber } from "./env.ts"
import { ownWait } from "./frame.ts"

export class QueueNode {
  previous: QueueNode | undefined = undefined
  next: QueueNode | undefined = undefined
  /** Its lane while it is queued, and -1 otherwise. */
  lane = -1
}

/** A call that can wait in a `WaitQueue`. */
export class Waiter<E> extends QueueNode {
  readonly fiber: AnyFiber
  private answer: Effect.Effect<void, E> | undefined = undefined
  private resume: ((answer: Effect.Effect<void, E>) => void) | undefined = undefined

  constructor(fiber: AnyFiber) {
    super()
    this.fiber = fiber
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
   * The call goes on from the scheduler, so that its code never runs inside the one that woke it. Waiters that are woken
   * together can all go `via` one of their fibers, in a single task.
   */
  wake(answer: Effect.Effect<void, E>, via: AnyFiber = this.fiber): void {
    const resume = this.resume
    this.resume = undefined
    if (resume === undefined) this.answer = answer
    else via.currentDispatcher.scheduleTask(() => resume(answer), 0)
  }
}

/** First come, first served within a lane, and higher lanes first. Every operation takes constant time. */
export class WaitQueue<W extends QueueNode> {
  size = 0
  private readonly heads: Array<QueueNode | undefined> = []
  private readonly tails: Array<QueueNode | undefined> = []

  push(waiter: W, lane: number = 0): void {
    const tail = this.tails[lane]
    waiter.lane = lane
    waiter.previous = tail
    if (tail === undefined) this.heads[lane] = waiter
    else tail.next = waiter
    this.tails[lane] = waiter
    this.size++
  }

  /** False if it was not queued. */
  remove(waiter: W): boolean {
    const { lane, next, previous } = waiter
    if (lane < 0) return false
    if (previous === undefined) this.heads[lane] = next
    else previous.next = next
    if (next === undefined) this.tails[lane] = previous
    else next.previous = previous
    waiter.previous = waiter.next = undefined
    waiter.lane = -1
    this.size--
    return true
  }

  first(): W | undefined {
    let lane = this.heads.length - 1
    while (lane > 0 && this.heads[lane] === undefined) lane--
    return lane < 0 ? undefined : (this.heads[lane] as W | undefined)
  }

  /** The waiter that would be served last. */
  last(): W | undefined {
    return this.tails.find((tail) => tail !== undefined) as W | undefined
  }

  /** A copy, in order of service. */
  toArray(): Array<W> {
    const waiters: Array<W> = []
    for (let lane = this.heads.length - 1; lane >= 0; lane--) {
      for (let waiter = this.heads[lane]; waiter !== undefined; waiter = waiter.next) waiters.push(waiter as W)
    }
    return waiters
  }
}
