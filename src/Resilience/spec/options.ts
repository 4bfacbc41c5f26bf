/** The options of a spec and of a call, derived from the list of stages. */
import type * as Types from "effect/Types"
import * as O from "../../internal/options/options.ts"
import { type Call, noCall } from "../policy.ts"
import { order } from "../stages/order.ts"
import type { Stage } from "../stages/stage.ts"
import type { StatefulStage } from "../stages/stateful.ts"
import type { CallOptions, StageName } from "./types.ts"

type Listed = (typeof order)[number]

export const stages: ReadonlyArray<Stage> = order

export const statefulStages = stages.filter((each): each is StatefulStage => each.stateful !== undefined)

// The `satisfies` clauses fail to compile if the public types lack a listed stage or call option, or have one too many.
type StageFields = { readonly [S in Listed as S["name"]]: S["options"] }
type CallFields = Types.UnionToIntersection<Listed["callOptions"]> & {
  readonly key: O.Kind<string>
  readonly keys: O.Kind<ReadonlyArray<string>>
  readonly data: O.Kind<unknown>
}
type SameKeys<Keys extends PropertyKey, Fields> = Record<Keys, unknown> & Record<Exclude<keyof Fields, Keys>, never>

export const stageFields = Object.fromEntries(
  stages.map(({ name, options }) => [name, options])
) as StageFields satisfies SameKeys<StageName, StageFields>

const keys = O.either(
  (value) => Array.isArray(value) && value.length > 0 && new Set(value).size === value.length,
  O.list(O.text),
  O.code<never>("an array of one or more different strings", () => false)
)

export const callFields = Object.assign(
  { key: O.text, keys, data: O.anything },
  ...stages.map(({ callOptions }) => callOptions)
) as CallFields satisfies SameKeys<keyof CallOptions, CallFields>

export const stageNames: ReadonlyArray<StageName> = order.map(({ name }) => name)

/** All of a spec but its name. */
export const policyFields = {
  ...stageFields,
  balance: O.boolean,
  onDiscard: O.callback<(result: unknown) => unknown>()
}
export const specFields = { name: O.text, ...policyFields }
export const specKind = O.struct(specFields)

/** A spec whose options have each been read. It is a valid spec again. */
export type ReadSpec = O.Given<typeof specFields>

const callKind = O.struct(callFields)

export const readCall = (options: unknown): Call => (options === undefined ? noCall : callKind.read(options, "options"))

/** Lays one stage's `change` over its value `before`. `true` only turns it on. */
export const mergeStage = (stage: Stage, before: unknown, change: unknown): unknown => {
  if (change === true && before) return before
  if (!before || !change) return change
  if (stage.merge !== undefined) return stage.merge(before, change)
  return O.merged(stage.options.shape, before, change)
}

/** Lays `changes` over `base`, option by option. `false` removes a stage, and one named in `replace` starts afresh. */
export const mergeSpecs = (base: ReadSpec, changes: ReadSpec, replace: ReadonlyArray<string> = []): ReadSpec => {
  const merged: Record<string, unknown> = { ...base }
  for (const name of replace) delete merged[name]
  for (const [key, change] of Object.entries(changes)) {
    if (change === undefined) continue
    const stage = stages.find(({ name }) => name === key)
    merged[key] = stage === undefined ? change : mergeStage(stage, merged[key], change)
  }
  return merged
}
