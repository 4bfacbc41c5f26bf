/** The health of all sources, as one report. */
import * as Effect from "effect/Effect"
import { withEnv } from "../internal/platform/env.ts"
import { ListedCircuits } from "../Layer/CircuitBreaker/view.ts"
import { DEFAULT_NAME } from "../Layer/target.ts"
import { type Health, healthOf } from "../Resilience/spec/health.ts"
import { CurrentHub } from "../Telemetry/hub.ts"
import { errorType } from "../Telemetry/json.ts"
import { historyIn } from "./history.ts"
import { inTime, type Source } from "./sources.ts"

const CIRCUITS_ON_PAGE = 100

const forPage = (source: Source): Effect.Effect<Health> =>
  Effect.provideService(
    withEnv((env) => {
      const hub = env.getRef(CurrentHub)
      const history = hub && historyIn(hub)
      const health = healthOf(env, source.stacks())
      const policies = health.policies.map((policy) => ({ ...policy, history: history?.stepsOf(policy.name, env) }))
      return { ...health, policies }
    }),
    ListedCircuits,
    CIRCUITS_ON_PAGE
  )

/** A layer that cannot be built, as while its store is down, must not hide the other policies. Its message may hold a secret. */
const unavailable = (source: Source, error: unknown): Health => {
  const names = source.stacks().map(({ name }) => name)
  const stages = { layer: { storeError: `Its layer cannot be built (${errorType(error) ?? "unknown error"})` } }
  return {
    status: "degraded",
    droppedEvents: 0,
    policies: (names.length > 0 ? names : [DEFAULT_NAME]).map((name) => ({ name, stages }))
  }
}

/** For the page, it has each policy's history too, and more circuits. */
export const reportOf = async (sources: ReadonlyArray<Source>, isForPage: boolean): Promise<Health> => {
  const reports = await Promise.all(
    sources
      .filter((source) => !source.isDisposed())
      .map((source) =>
        inTime(source.run(isForPage ? forPage(source) : withEnv((env) => healthOf(env, source.stacks())))).catch(
          (error: unknown) => unavailable(source, error)
        )
      )
  )
  return {
    status: reports.some(({ status }) => status === "degraded") ? "degraded" : "ok",
    droppedEvents: reports.reduce((sum, { droppedEvents }) => sum + droppedEvents, 0),
    policies: reports.flatMap(({ policies }) => policies)
  }
}
