/** A source's policies, as an operator changes them. */
import * as Context from "effect/Context"
import type { Env } from "../internal/platform/env.ts"
import { methodsOn } from "../Layer/definition.ts"
import type { AnyEngine } from "../Layer/engine.ts"
import { enginesOf } from "../Layer/service.ts"
import { type Methods, overAllKeys } from "../Resilience/spec/allKeys.ts"
import { mergeSpecs, type ReadSpec, statefulStages } from "../Resilience/spec/options.ts"
import { Policies, stacksIn } from "../Resilience/spec/policies.ts"
import type { KeySpace, Stack } from "../Resilience/spec/stack.ts"
import { CurrentHub } from "../Telemetry/hub.ts"
import { statisticsIn } from "../Telemetry/statistics.ts"
import type { Source } from "./sources.ts"

/** A spec, or one layer's part of a name. */
export interface Operable {
  readonly name: string
  readonly breaker: AnyEngine | undefined
  /** The breaker's controls, over all keys. */
  controls(): Methods
  readonly keySpace?: KeySpace | undefined
  /** By stage. */
  options(): object
  /** Lays changes to its stages over its options. Without `env`, it only checks them. */
  change(changes: ReadSpec, env: Env | undefined): void
}

const breakerIn = (stack: Stack): AnyEngine | undefined =>
  stack.activeEngines.find(({ stage }) => stage === "circuitBreaker")

const ofStack = (stack: Stack, around: Env): Operable => ({
  name: stack.name,
  breaker: breakerIn(stack),
  keySpace: stack.keySpace,
  controls: () => overAllKeys(stack.methodsOf("circuitBreaker") as Methods, () => breakerIn(stack)!, stack.keySpace),
  options: () => stack.inForce,
  change: (changes, env) => {
    const plan = stack.prepare(mergeSpecs(stack.spec, changes), "", around)
    if (env !== undefined) stack.adopt(plan, env)
  }
})

const inLayers = ({ context }: Env): ReadonlyArray<Operable> =>
  statefulStages.flatMap(({ stateful }) => {
    const service = Context.getOrUndefined(context, stateful.service)
    if (service === undefined) return []
    const engines = enginesOf(service)
    return engines.all().map((engine): Operable => ({
      name: engine.name,
      breaker: engine.stage === "circuitBreaker" ? engine : undefined,
      controls: () => overAllKeys(methodsOn(stateful.definition, engine) as Methods, () => engine),
      options: () => ({ [engine.stage]: engine.settings }),
      change: (changes, env) => engines.reconfigure({ overrides: { [engine.name]: changes[engine.stage] } }, env)
    }))
  })

/** The same policies as the source's health report has. */
export const operablesOf = (source: Source, env: Env): ReadonlyArray<Operable> => {
  const named = Context.getOrUndefined(env.context, Policies)
  const seen = (statisticsIn(env.getRef(CurrentHub))?.sources() ?? []) as ReadonlyArray<Stack>
  const stacks = new Set([...source.stacks(), ...(named === undefined ? [] : stacksIn(named)), ...seen])
  return [...Array.from(stacks, (stack) => ofStack(stack, env)), ...inLayers(env)]
}
