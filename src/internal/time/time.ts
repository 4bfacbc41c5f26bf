import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import type { Env } from "../platform/env.ts"
import { liveNow } from "./liveTime.ts"

/** Times closer than this, in milliseconds, are the same time: it absorbs the rounding of clocks and sums. */
export const EPSILON = 1e-5

export const liveClock: Clock.Clock = Context.get(Context.empty(), Clock.Clock)

export const monotonic = (clock: Clock.Clock): number =>
  clock === liveClock ? liveNow() : Number(clock.monotonicTimeNanosUnsafe()) / 1e6

export const clockOf = (env: Env): Clock.Clock => env.getRef(Clock.Clock)

/** Monotonic milliseconds. */
export const nowOf = (env: Env): number => monotonic(clockOf(env))

/** Milliseconds since 1970, for what leaves the process. */
export const wallOf = (env: Env): number => clockOf(env).currentTimeMillisUnsafe()
