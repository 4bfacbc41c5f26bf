import * as Effect from "effect/Effect"
import type { Env } from "../platform/env.ts"
import { spawn } from "../platform/fibers.ts"
import { nowOf } from "../time/time.ts"

const QUIET_MS = 10_000

/** Logs that a user's callback has failed, whatever telemetry is on, and then keeps quiet for a while. */
export const reporter = (message: string): ((env: Env, error: unknown) => void) => {
  let quietUntil = -Infinity
  return (env, error) => {
    const now = nowOf(env)
    if (now < quietUntil) return
    quietUntil = now + QUIET_MS
    spawn(env.context, Effect.logError(message, error))
  }
}
