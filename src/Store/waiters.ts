import * as Effect from "effect/Effect"
import type { AnyFiber, Env } from "../internal/env.ts"
import { guarded } from "../internal/guarded.ts"
import { EPSILON, nowOf } from "../internal/time.ts"
import { type Cancellable, setTimer, type Timer } from "../internal/timers.ts"
import { Waiter } from "../internal/waiter.ts"
import { WaitQueue } from "../internal/waitQueue.ts"

export type Refusal = "max-wait" | "deadline" | "queue-full" | "shed" | "nested"

export interface StoreRequest<E> {
  readonly key: string
  readonly lane: number
  readonly queue: number
  readonly maxWait: number
  /** Asks the store. Gives zero once granted, and otherwise how long to wait before asking again. */
  readonly ask: Effect.Effect<number, E>
  /** True if `ask` gives the real wait, as for a quota, and not a polling interval. A long wait is then refused at once. */
  readonly exact: boolean
  /** Called as it joins the queue. It calls `refuse` if the wait could never end. */
  readonly watchNesting?: (refuse: () => void) => Cancellable | undefined
  readonly refuse: (reason: Refusal, wait: number | undefined) => Effect.Effect<never, E>
  readonly waited: (millis: number) => void
}

class KeyQueue extends WaitQueue<Waiter<never>> {
  askAt = 0
  wokenSince: number | undefined
}

/** Calls that wait for something in a store. Only the first of each key asks, so waiting adds no load. */
export class StoreWaiters {
  /** The waiters of all keys. */
  size = 0
  private readonly lines = new Map<string, KeyQueue>()
  private readonly onChange: ((env: Env) => void) | undefined

  /** `onChange` hears of each call that joins or leaves a line. */
  constructor(onChange?: (env: Env) => void) {
    this.onChange = onChange
  }

  waiting(key: string): number {
    return this.lines.get(key)?.size ?? 0
  }

  /** Makes the first waiter ask the store now. With `now`, it skips that every 200 ms, so that other processes get a turn. */
  wakeFirst(key: string, now?: number): void {
    const line = this.lines.get(key)
    if (line === undefined) return
    if (now !== undefined && now - (line.wokenSince ??= now) > 200) line.wokenSince = undefined
    else line.first()?.wake(Effect.void)
  }

  wakeAll(): void {
    for (const key of this.lines.keys()) this.wakeFirst(key)
  }

  acquire<E>(fiber: AnyFiber, request: StoreRequest<E>): Effect.Effect<void, E> {
    const start = nowOf(fiber)
    if (this.lines.has(request.key)) return this.queue(fiber, request, start, undefined)
    return Effect.flatMap(request.ask, (wait) => (wait === 0 ? Effect.void : this.queue(fiber, request, start, wait)))
  }

  private queue<E>(
    fiber: AnyFiber,
    request: StoreRequest<E>,
    start: number,
    firstWait: number | undefined
  ): Effect.Effect<void, E> {
    const { ask, exact, key, lane } = request
    const refuse: StoreRequest<E>["refuse"] = (reason, wait) => request.refuse(reason, wait)
    const giveUpAt = start + request.maxWait
    const waiter = new Waiter<never>(fiber)
    let line: KeyQueue | undefined
    let timer: Timer | undefined
    let nesting: Cancellable | undefined
    let deadlocked = false

    const hopeless = (now: number, askAt: number): Effect.Effect<never, E> | undefined => {
      const earliest = exact ? Math.max(now, askAt) : now
      const wait = exact ? earliest - now : undefined
      if (now >= giveUpAt - EPSILON || earliest > giveUpAt + EPSILON) return refuse("max-wait", wait)
      return earliest >= waiter.frame.deadline ? refuse("deadline", wait) : undefined
    }

    const sleep = (own: KeyQueue, wait: number | undefined): Effect.Effect<void, E> => {
      const now = nowOf(fiber)
      if (wait !== undefined) own.askAt = now + wait
      const refusal = hopeless(now, own.askAt)
      if (refusal !== undefined) return refusal
      const wakeAt = own.first() === waiter ? Math.min(own.askAt, giveUpAt) : giveUpAt
      timer = setTimer(fiber, now, wakeAt, () => waiter.wake(Effect.void))
      return Effect.flatMap(waiter.wait(), () => {
        timer?.cancel()
        if (waiter.lane < 0) return refuse("shed", undefined)
        if (deadlocked) return refuse("nested", undefined)
        if (own.first() !== waiter) return sleep(own, undefined)
        if (nowOf(fiber) >= waiter.frame.deadline) return refuse("deadline", undefined)
        return Effect.flatMap(ask, (next) =>
          next === 0 ? Effect.sync(() => request.waited(nowOf(fiber) - start)) : sleep(own, next)
        )
      })
    }

    return guarded(
      () => {
        const now = nowOf(fiber)
        const own = this.lines.get(key) ?? new KeyQueue()
        const askAt = firstWait === undefined ? own.askAt : now + firstWait
        const refusal = hopeless(now, askAt)
        if (refusal !== undefined) return refusal
        if (own.size >= request.queue) {
          const last = own.last()
          if (last === undefined || last.lane >= lane) return refuse("queue-full", exact ? askAt - now : undefined)
          own.remove(last)
          this.size--
          last.wake(Effect.void)
        }
        this.lines.set(key, (line = own))
        own.push(waiter, lane)
        this.size++
        nesting = request.watchNesting?.(() => {
          deadlocked = true
          nesting?.cancel()
          waiter.wake(Effect.void)
        })
        this.onChange?.(fiber)
        // A release may have come between the store's answer and now. This waiter does not poll, so it asks once more.
        if (firstWait === Infinity) waiter.wake(Effect.void)
        return sleep(own, firstWait)
      },
      () => {
        timer?.cancel()
        nesting?.cancel()
        const wasFirst = line?.first() === waiter
        if (line === undefined || !line.remove(waiter)) return undefined
        if (line.size === 0) this.lines.delete(key)
        else if (wasFirst) this.wakeFirst(key)
        this.size--
        this.onChange?.(fiber)
        return undefined
      }
    )
  }
}
