import * as Context from "effect/Context"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Schedule from "effect/Schedule"
import * as Scheduler from "effect/Scheduler"
import type { Env } from "../../internal/env.ts"
import { spawn } from "../../internal/fibers.ts"
import { wallOf } from "../../internal/time.ts"
import { toSchedule } from "../../Schedule/curves.ts"
import type { Settings } from "./options.ts"

const MAX_STEPS = 1000

/**
 * The delay of the `trips`th trip in a row. The schedule is run afresh, so the count alone is the state that snapshots
 * and other processes need. If it ends, fails or suspends, its last delay stands.
 */
export const openForOf = ({ openFor }: Settings, trips: number, env: Env): number => {
  if (typeof openFor === "number") return openFor
  let delay = 5000
  const steps = Effect.gen(function* () {
    const step = yield* Schedule.toStep(toSchedule(openFor))
    for (let trip = 0, now = wallOf(env); trip < Math.min(trips, MAX_STEPS); trip++, now += delay) {
      delay = Duration.toMillis((yield* step(now, undefined))[1])
    }
  })
  spawn(Context.add(env.context, Scheduler.PreventSchedulerYield, true), steps).interruptUnsafe()
  return delay
}
