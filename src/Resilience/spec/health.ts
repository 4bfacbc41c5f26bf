import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import { type Env, withEnv } from "../../internal/platform/env.ts"
import { type Json, toJson } from "../../Telemetry/json.ts"
import { enginesOf } from "../../Layer/service.ts"
import { CurrentHub, redactorIn, type HealthSource, type StageHealth } from "../../Telemetry/hub.ts"
import { statisticsIn, type Traffic } from "../../Telemetry/statistics.ts"
import { statefulStages } from "./options.ts"
import { Policies, stacksIn } from "./policies.ts"

/** Every policy at one moment, as plain JSON. Its size does not depend on the number of keys. */
export interface Health {
  /** `"degraded"` while any circuit is not closed, or any store is failing. */
  readonly status: "ok" | "degraded"
  /** Events that slow listeners and streams have lost. */
  readonly droppedEvents: number
  /** Each policy, by name. */
  readonly policies: ReadonlyArray<{
    readonly name: string
    /** Present once the policy has had a call with `health` telemetry on. */
    readonly traffic?: Traffic
    /** For each stage, its state and the `options` in force. */
    readonly stages: Readonly<Record<string, Json>>
  }>
}

export const healthOf = (env: Env, own: ReadonlyArray<HealthSource>): Health => {
  const hub = env.getRef(CurrentHub)
  const statistics = statisticsIn(hub)
  const named = Context.getOrUndefined(env.context, Policies)
  const stages = new Map<string, Record<string, StageHealth>>(statistics?.names().map((name) => [name, {}]))
  // Of two policies with one name, the one in trouble is shown.
  const add = (name: string, parts: Readonly<Record<string, StageHealth>>): void => {
    const all = stages.get(name) ?? {}
    for (const [stage, part] of Object.entries(parts)) if (all[stage]?.degraded !== true) all[stage] = part
    stages.set(name, all)
  }
  const { error, key } = redactorIn(env)
  const views = { key: (text: unknown) => key(text as string), lastFailure: error, storeError: error }

  for (const { name, stateful } of statefulStages) {
    const service = Context.getOrUndefined(env.context, stateful.service)
    for (const engine of service === undefined ? [] : enginesOf(service).all())
      add(engine.name, { [name]: engine.health(env, engine.settings) })
  }
  for (const source of new Set([
    ...(statistics?.sources() ?? []),
    ...(named === undefined ? [] : stacksIn(named)),
    ...own
  ]))
    add(source.name, source.report(env))

  return {
    status: [...stages.values()].flatMap((parts) => Object.values(parts)).some(({ degraded }) => degraded)
      ? "degraded"
      : "ok",
    droppedEvents: hub?.dropped ?? 0,
    policies: [...stages].map(([name, parts]) => {
      const report = Object.fromEntries(Object.entries(parts).map(([stage, part]) => [stage, part.report]))
      const traffic = statistics?.trafficOf(name, env)
      return { name, ...(traffic && { traffic }), stages: toJson(report, views) as Readonly<Record<string, Json>> }
    })
  }
}

/** The health of the policies in the services around it, and of each standard policy that `health` telemetry has seen. */
export const health: Effect.Effect<Health> = withEnv((env) => healthOf(env, []))
