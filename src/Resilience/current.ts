import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import { frameOf } from "../internal/call/frame.ts"
import { type Env, withEnv } from "../internal/platform/env.ts"
import { nowOf } from "../internal/time/time.ts"
import { FencingToken } from "../Layer/Lock/engine.ts"
import { reportCostIn } from "../Layer/RateLimiter/charge.ts"
import type { CallCost } from "../Layer/RateLimiter/options.ts"

const timeLeftOf = (env: Env): number => Math.max(0, frameOf(env).deadline - nowOf(env))

/** The number of the current try, from 1, as counted by the nearest `retry` or `hedge`. */
export const attempt: Effect.Effect<number> = withEnv((env) => frameOf(env).try.number)

/** Which of the call's `keys` the current try goes to. Undefined if the call has none. */
export const key: Effect.Effect<string | undefined> = withEnv((env) => frameOf(env).try.picked?.key)

/** The time until the earliest enclosing `Resilience.timeout`; infinite if there is none. */
export const timeLeft: Effect.Effect<Duration.Duration> = withEnv((env) => Duration.millis(timeLeftOf(env)))

/** Inside `lock`, a number that is higher for each later holder. Send it with writes, so that stale ones can be refused. */
export const fencingToken: Effect.Effect<number | undefined> = withEnv((env) => env.getRef(FencingToken))

/**
 * Inside `rateLimit`, replaces the call's estimate with its true cost. The rest is refunded, and an overrun is a debt.
 *
 * @example
 * complete(prompt).pipe(Effect.tap((answer) => Resilience.reportCost({ tokens: answer.tokens })))
 */
export const reportCost = (cost: CallCost): Effect.Effect<void> => withEnv((env) => reportCostIn(env, cost))
