import * as Context from "effect/Context"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Pull from "effect/Pull"
import * as Schedule from "effect/Schedule"
import * as Scheduler from "effect/Scheduler"
import type { Env } from "../../internal/platform/env.ts"
import { spawn } from "../../internal/platform/fibers.ts"
import { reporter } from "../../internal/call/report.ts"
import { wallOf } from "../../internal/time/time.ts"
import { toSchedule } from "../../Schedule/curves.ts"
import { DEFAULT_OPEN_MS, type Settings } from "./options.ts"

const MAX_STEPS = 1000

const reporters = new WeakMap<Settings, ReturnType<typeof reporter>>()

const report = (settings: Settings, env: Env, error: unknown): void => {
  if (!reporters.has(settings))
    reporters.set(
      settings,
      reporter("The openFor of an effect-resilience circuit breaker failed, so its last delay is used")
    )
  reporters.get(settings)!(env, error)
}

/**
 * The delay of the `trips`th trip in a row. `cause` is the error or result that brought it about. The schedule is run
 * afresh, so the count alone is the state that snapshots and other processes need. If it ends, its last delay stands.
 */
export const openForOf = (settings: Settings, trips: number, env: Env, cause: unknown): number => {
  const { openFor } = settings
  if (typeof openFor === "number") return openFor
  let delay = DEFAULT_OPEN_MS
  const steps = Effect.gen(function* () {
    const step = yield* Schedule.toStep(toSchedule(openFor))
    for (let trip = 0, now = wallOf(env); trip < Math.min(trips, MAX_STEPS); trip++, now += delay) {
      delay = Duration.toMillis((yield* step(now, cause))[1])
    }
  })
  const run = spawn(Context.add(env.context, Scheduler.PreventSchedulerYield, true), steps)
  const exit = run.pollUnsafe()
  run.interruptUnsafe()
  if (exit === undefined) report(settings, env, "Its Schedule must not wait for anything")
  else if (Exit.isFailure(exit) && !Pull.isDoneCause(exit.cause)) report(settings, env, exit.cause)
  return delay
}
