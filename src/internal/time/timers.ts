import * as Clock from "effect/Clock"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type { AnyFiber, Env } from "../platform/env.ts"
import { spawn } from "../platform/fibers.ts"
import { timerFired } from "./liveTime.ts"
import { EPSILON, liveClock } from "./time.ts"
import { unref, unrefTimeout } from "./unref.ts"

export interface Cancellable {
  cancel(): void
}

export interface Timer extends Cancellable {
  /** False once it has fired or been cancelled. */
  readonly pending: boolean
}

/** A longer delay would overflow and fire at once. */
const LONGEST_DELAY_MS = 2 ** 31 - 1

/**
 * Node keeps a list of timers for each delay. Clearing the last one takes the list down, at five times the cost of a
 * timer, unless it is unref'd first. The empty list then stays for its delay, so this bounds how many there can be.
 */
const SHORT_MS = 60_000

/** A timer of the default clock. It goes straight to `setTimeout`, which costs far less than a sleeping fiber. */
class LiveTimer implements Timer {
  pending = true
  private readonly at: number
  private readonly fire: () => void
  private handle!: ReturnType<typeof setTimeout>
  private setWith: unknown
  private readonly isShort: boolean

  constructor(now: number, at: number, fire: () => void) {
    this.at = at
    this.fire = fire
    this.isShort = at - now <= SHORT_MS
    this.arm(at - now)
  }

  cancel(): void {
    if (!this.pending) return
    this.pending = false
    // Fake timers may have come or gone since. Their `clearTimeout` must not be given another's handle.
    const isOurs = setTimeout === this.setWith
    if (!isOurs || this.isShort) unref(this.handle)
    if (isOurs) clearTimeout(this.handle)
  }

  private arm(millis: number): void {
    const isLast = millis <= LONGEST_DELAY_MS
    this.setWith = setTimeout
    this.handle = setTimeout(
      () => {
        if (!this.pending) return
        const left = isLast ? timerFired(this.at) : millis - LONGEST_DELAY_MS
        if (left > 0) return this.arm(left)
        this.pending = false
        this.fire()
      },
      isLast ? Math.max(0, Math.ceil(millis - EPSILON)) : LONGEST_DELAY_MS
    )
  }
}

/** A timer of any other clock, such as `TestClock`. */
class ClockTimer implements Timer {
  pending = true
  private readonly sleeper: AnyFiber

  constructor(env: Env, millis: number, fire: () => void) {
    // Above zero, so that the sleep cannot end before this constructor has.
    this.sleeper = spawn(env.context, Effect.sleep(Duration.millis(Math.max(millis, 0.001))))
    this.sleeper.addObserver(() => {
      if (!this.pending) return
      this.pending = false
      fire()
    })
  }

  cancel(): void {
    this.pending = false
    this.sleeper.interruptUnsafe()
  }
}

/**
 * Calls `fire` at the monotonic time `at`, and never before this function has returned. The timer belongs to the code
 * that sets it: `fire` has its async context, and on Workers its request. So a call must set its timers itself.
 */
export const setTimer = (env: Env, now: number, at: number, fire: () => void): Timer | undefined => {
  if (at === Infinity) return undefined
  return env.getRef(Clock.Clock) === liveClock ? new LiveTimer(now, at, fire) : new ClockTimer(env, at - now, fire)
}

/** A timer that keeps no process alive, and that a `TestClock` governs all the same. Gives the function that cancels it. */
export const backgroundTimer = (env: Env, millis: number, fire: () => void): (() => void) => {
  if (env.getRef(Clock.Clock) === liveClock) return unrefTimeout(fire, millis)
  const timer = setTimer(env, 0, millis, fire)
  return () => timer?.cancel()
}
