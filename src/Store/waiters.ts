import * as Effect from "effect/Effect"
import type { AnyFiber, Env } from "../internal/env.ts"
import { guarded } from "../internal/fibers.ts"
import { frameOf } from "../internal/frame.ts"
import { EPSILON, nowOf } from "../internal/time.ts"
import { setTimer, type Timer } from "../internal/timers.ts"
import { Waiter, WaitQueue } from "../internal/waitQueue.ts"

export type Refusal = "max-wait" | "deadline" | "queue-full" | "shed"

export interface Contest<E> {
  readonly key: string
  readonly lane: number
  readonly queue: number
  readonly maxWait: number
  /** Asks the store. Gives zero once granted, and otherwise how long to wait before asking again. */
  readonly ask: Effect.Effect<number, E>
  /** Whether asking any sooner is hopeless, so that a wait that is too long can be refused at once. */
  readonly exact: boolean
  readonly refuse: (reason: Refusal, wait: number | undefined) => Effect.Effect<never, E>
  readonly waited: (millis: number) => void
}

class Line extends WaitQueue<Waiter<never>> {
  askAt = 0
  wokenSince: number | undefined
}

/** Calls that wait for something in a store. Only the first of each key asks, so waiting adds no load. */
export class Turns {
  /** The waiters of all keys. */
  size = 0
  private readonly lines = new Map<string, Line>()
  private readonly onChange: ((env: Env) => void) | undefined

  /** `onChange` hears of each call that joins or leaves a line. */
  constructor(onChange?: (env: Env) => void) {
    this.onChange = onChange
  }

  waiting(key: string): number {
    return this.lines.get(key)?.size ?? 0
  }

  /** Has the first in line ask now. If `now` is given, a turn is left to other processes five times a second. */
  nudge(key: string, now?: number): void {
    const line = this.lines.get(key)
    if (line === undefined) return
    if (now !== undefined && now - (line.wokenSince ??= now) > 200) line.wokenSince = undefined
    else line.first()?.wake(Effect.void)
  }

  nudgeAll(): void {
    for (const key of this.lines.keys()) this.nudge(key)
  }

  contend<E>(fiber: AnyFiber, contest: Contest<E>): Effect.Effect<void, E> {
    const start = nowOf(fiber)
    if (this.lines.has(contest.key)) return this.queue(fiber, contest, start, undefined)
    return Effect.flatMap(contest.ask, (wait) => (wait === 0 ? Effect.void : this.queue(fiber, contest, start, wait)))
  }

  private queue<E>(
    fiber: AnyFiber,
    contest: Contest<E>,
    start: number,
    firstWait: number | undefined
  ): Effect.Effect<void, E> {
    const { ask, exact, key, lane } = contest
    const refuse: Contest<E>["refuse"] = (reason, wait) => contest.refuse(reason, wait)
    const deadline = frameOf(fiber).deadline
    const giveUpAt = start + contest.maxWait
    const waiter = new Waiter<never>(fiber)
    let line: Line | undefined
    let timer: Timer | undefined

    const hopeless = (now: number, askAt: number): Effect.Effect<never, E> | undefined => {
      const earliest = exact ? Math.max(now, askAt) : now
      const wait = exact ? earliest - now : undefined
      if (now >= giveUpAt - EPSILON || earliest > giveUpAt + EPSILON) return refuse("max-wait", wait)
      return earliest >= deadline ? refuse("deadline", wait) : undefined
    }

    const sleep = (own: Line, wait: number | undefined): Effect.Effect<void, E> => {
      const now = nowOf(fiber)
      if (wait !== undefined) own.askAt = now + wait
      const refusal = hopeless(now, own.askAt)
      if (refusal !== undefined) return refusal
      const wakeAt = own.first() === waiter ? Math.min(own.askAt, giveUpAt) : giveUpAt
      timer = setTimer(fiber, now, wakeAt, () => waiter.wake(Effect.void))
      return Effect.flatMap(waiter.wait(), () => {
        timer?.cancel()
        if (waiter.lane < 0) return refuse("shed", undefined)
        if (own.first() !== waiter) return sleep(own, undefined)
        if (nowOf(fiber) >= deadline) return refuse("deadline", undefined)
        return Effect.flatMap(ask, (next) =>
          next === 0 ? Effect.sync(() => contest.waited(nowOf(fiber) - start)) : sleep(own, next)
        )
      })
    }

    return guarded(
      () => {
        const now = nowOf(fiber)
        const own = this.lines.get(key) ?? new Line()
        const askAt = firstWait === undefined ? own.askAt : now + firstWait
        const refusal = hopeless(now, askAt)
        if (refusal !== undefined) return refusal
        if (own.size >= contest.queue) {
          const last = own.last()
          if (last === undefined || last.lane >= lane) return refuse("queue-full", exact ? askAt - now : undefined)
          own.remove(last)
          this.size--
          last.wake(Effect.void)
        }
        this.lines.set(key, (line = own))
        own.push(waiter, lane)
        this.size++
        this.onChange?.(fiber)
        // With no polling to fall back on, a nudge that came before this call was in line would be missed for good.
        if (firstWait === Infinity) waiter.wake(Effect.void)
        return sleep(own, firstWait)
      },
      () => {
        timer?.cancel()
        const wasFirst = line?.first() === waiter
        if (line === undefined || !line.remove(waiter)) return undefined
        if (line.size === 0) this.lines.delete(key)
        else if (wasFirst) this.nudge(key)
        this.size--
        this.onChange?.(fiber)
        return undefined
      }
    )
  }
}
