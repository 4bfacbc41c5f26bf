/** When our own event loop stalls, timers fire before the answers that have arrived are read. That is no fault of the dependency. */
import type { Env } from "../platform/env.ts"
import { isRealTime } from "./liveTime.ts"
import { clockOf, liveClock, nowOf } from "./time.ts"
import { type Cancellable, setTimer } from "./timers.ts"
import { nextTurn } from "./unref.ts"

const LEAST_STALL_MS = 50

const canStall = (env: Env): boolean => clockOf(env) === liveClock && isRealTime()

/** Whether a timer that ran from `start` to `at` is so late that the event loop must have stalled. */
const isStall = (env: Env, start: number, at: number): boolean =>
  nowOf(env) - at > Math.max(LEAST_STALL_MS, (at - start) / 2)

/** `setTimer`, for giving up on an answer. The event loop first reads whatever has arrived. */
export const setDeadline = (env: Env, now: number, at: number, fire: (stalled: boolean) => void): Cancellable => {
  let cancelled = false
  const timer = setTimer(env, now, at, () => {
    if (!canStall(env)) return fire(false)
    nextTurn(() => cancelled || fire(isStall(env, now, at)))
  })
  return { cancel: () => ((cancelled = true), timer?.cancel()) }
}

/** Watches the moment `millis` from now. The function that it gives ends the watch, and says whether a stall covered that moment. */
export const watchForStall = (env: Env, millis: number): (() => boolean) | undefined => {
  if (!canStall(env)) return undefined
  const start = nowOf(env)
  let stalled: boolean | undefined
  const check = (): boolean => (stalled ??= isStall(env, start, start + millis))
  const timer = setTimer(env, start, start + millis, check)
  return () => (timer?.cancel(), check())
}
