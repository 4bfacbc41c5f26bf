import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import type { Env } from "./env.ts"

/** Times closer than this, in milliseconds, are the same time: it absorbs the rounding of clocks and sums. */
export const EPSILON = 1e-5

export const liveClock: Clock.Clock = Context.get(Context.empty(), Clock.Clock)

/**
 * For the default clock this reads the same time through `performance`, which is cheaper, and which a test runner's fake
 * timers move along with `setTimeout`.
 */
export const monotonic = (clock: Clock.Clock): number =>
  clock === liveClock ? performance.now() : Number(clock.monotonicTimeNanosUnsafe()) / 1e6

/** Monotonic milliseconds. */
export const nowOf = (env: Env): number => monotonic(env.getRef(Clock.Clock))

/** Milliseconds since 1970, for what leaves the process. */
export const wallOf = (env: Env): number => env.getRef(Clock.Clock).currentTimeMillisUnsafe()
