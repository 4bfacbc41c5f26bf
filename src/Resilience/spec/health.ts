import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import { type Env, withEnv } from "../../internal/env.ts"
import { type Json, toJson } from "../../internal/json.ts"
import { Bulkhead } from "../../Layer/Bulkhead/index.ts"
import { Cache } from "../../Layer/Cache/index.ts"
import { CircuitBreaker } from "../../Layer/CircuitBreaker/index.ts"
import type { AnyEngine } from "../../Layer/engine.ts"
import { Lock } from "../../Layer/Lock/index.ts"
import { RateLimiter } from "../../Layer/RateLimiter/index.ts"
import { enginesOf } from "../../Layer/service.ts"
import { SingleFlight } from "../../Layer/SingleFlight/index.ts"
import { Throttle } from "../../Layer/Throttle/index.ts"
import { CurrentHub, type Source } from "../../Telemetry/hub.ts"
import { Statistics, type Traffic } from "../../Telemetry/statistics.ts"
import { Policies, stacksIn } from "./policies.ts"

/** Every policy at one moment, as plain JSON. Its size does not depend on the number of keys. */
export interface Health {
  /** `"degraded"` while any circuit is not closed, or any store is failing. */
  readonly status: "ok" | "degraded"
  /** Events that slow listeners and streams have lost. */
  readonly droppedEvents: number
  readonly policies: ReadonlyArray<{
    readonly name: string
    /** Present once the policy has had a call with `health` telemetry on. */
    readonly traffic?: Traffic
    /** For each stage, its state and the `options` in force. */
    readonly stages: Readonly<Record<string, Json>>
  }>
}

const isDegraded = (stage: object): boolean => {
  const { keys, states, storeError } = stage as { keys?: number; states?: { Closed: number }; storeError?: unknown }
  return storeError !== undefined || (states !== undefined && states.Closed !== keys)
}

export const healthOf = (env: Env, own: ReadonlyArray<Source>): Health => {
  const hub = env.getRef(CurrentHub)
  const statistics = hub?.find((sink) => (sink instanceof Statistics ? sink : undefined))
  const named = Context.getOrUndefined(env.context, Policies)
  const stages = new Map<string, Record<string, object>>(statistics?.names().map((name) => [name, {}]))
  const add = (name: string, report: Readonly<Record<string, object>>): unknown =>
    stages.set(name, { ...stages.get(name), ...report })

  for (const tag of [Cache, SingleFlight, Lock, Throttle, CircuitBreaker, Bulkhead, RateLimiter] as ReadonlyArray<
    Context.Key<unknown, object>
  >) {
    const service = Context.getOrUndefined(env.context, tag)
    for (const engine of service === undefined ? [] : enginesOf<AnyEngine>(service).all()) {
      add(engine.name, { [engine.stage]: { ...engine.health(env), options: engine.settings } })
    }
  }
  for (const source of new Set([
    ...(statistics?.sources() ?? []),
    ...(named === undefined ? [] : stacksIn(named)),
    ...own
  ]))
    add(source.name, source.report(env))

  return {
    status: [...stages.values()].some((report) => Object.values(report).some(isDegraded)) ? "degraded" : "ok",
    droppedEvents: hub?.dropped ?? 0,
    policies: [...stages].map(([name, report]) => {
      const traffic = statistics?.trafficOf(name, env)
      return { name, ...(traffic && { traffic }), stages: toJson(report) as Readonly<Record<string, Json>> }
    })
  }
}

/** The health of the policies in the services around it, and of each standard policy that `health` telemetry has seen. */
export const health: Effect.Effect<Health> = withEnv((env) => healthOf(env, []))
