import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as Duration from "effect/Duration"
import * as Scheduler from "effect/Scheduler"
import type { AnyFiber, Env } from "./env.ts"
import { spawn } from "./fibers.ts"
import { Heap, type Timed } from "./heap.ts"
import { EPSILON, liveClock, monotonic } from "./time.ts"

export class Timer implements Timed {
  index = -1
  order = 0
  readonly at: number
  readonly fire: () => void
  private readonly owner: Timers

  constructor(owner: Timers, at: number, fire: () => void) {
    this.owner = owner
    this.at = at
    this.fire = fire
  }

  /** False once it has fired or been cancelled. */
  get pending(): boolean {
    return this.index >= 0
  }

  cancel(): void {
    this.owner.cancel(this)
  }
}

/** A wake-up this many milliseconds late is taken for lost, as happens when a test discards its fake timers. */
const LOST_AFTER = 50

/**
 * Every deadline of one clock, served by a single `Clock.sleep` that exists only while a deadline does. On the real
 * clock the sleep starts at the end of the event loop's turn, since many calls are over by then.
 */
class Timers {
  private readonly heap = new Heap<Timer>()
  private readonly clock: Clock.Clock
  private readonly context: Context.Context<never>
  private readonly live: boolean
  private sleeper: AnyFiber | undefined
  private wakeAt = Infinity
  private armRequestedAt = -Infinity
  private firing = false

  constructor(clock: Clock.Clock, env: Env) {
    this.live = clock === liveClock
    this.clock = clock
    this.context = this.live
      ? Context.empty()
      : Context.add(Context.make(Clock.Clock, clock), Scheduler.Scheduler, env.getRef(Scheduler.Scheduler))
  }

  add(now: number, at: number, fire: () => void): Timer {
    const timer = new Timer(this, at, fire)
    this.heap.add(timer)
    if (this.firing || (at >= this.wakeAt && now < this.wakeAt + LOST_AFTER)) return timer
    if (!this.live) this.arm()
    else if (Math.abs(now - this.armRequestedAt) > LOST_AFTER) {
      this.armRequestedAt = now
      new Scheduler.MixedScheduler().makeDispatcher().scheduleTask(this.armRequested, 0)
    }
    return timer
  }

  cancel(timer: Timer): void {
    this.heap.remove(timer)
    if (this.sleeper !== undefined && this.heap.first() === undefined) this.disarm()
  }

  private readonly armRequested = (): void => {
    this.armRequestedAt = -Infinity
    this.arm()
  }

  private disarm(): void {
    const sleeper = this.sleeper
    this.sleeper = undefined
    this.wakeAt = Infinity
    sleeper?.interruptUnsafe()
  }

  private arm(): void {
    this.disarm()
    const first = this.heap.first()
    if (first === undefined) return
    const millis = Math.max(first.at - monotonic(this.clock), 0.001)
    const sleep = this.clock.sleep(Duration.millis(this.live ? Math.ceil(millis) : millis))
    const sleeper = (this.sleeper = spawn(this.context, sleep))
    this.wakeAt = first.at
    sleeper.addObserver(() => {
      if (this.sleeper === sleeper) this.fireDue()
    })
  }

  private fireDue(): void {
    const now = monotonic(this.clock) + EPSILON
    this.firing = true
    try {
      for (let due = this.heap.first(); due !== undefined && due.at <= now; due = this.heap.first()) {
        this.heap.remove(due)
        due.fire()
      }
    } finally {
      this.firing = false
      this.arm()
    }
  }
}

const byClock = new WeakMap<Clock.Clock, Timers>()

/** Calls `fire` at the monotonic time `at`, and never before this function has returned. */
export const setTimer = (env: Env, now: number, at: number, fire: () => void): Timer | undefined => {
  if (at === Infinity) return undefined
  const clock = env.getRef(Clock.Clock)
  let timers = byClock.get(clock)
  if (timers === undefined) byClock.set(clock, (timers = new Timers(clock, env)))
  return timers.add(now, at, fire)
}
