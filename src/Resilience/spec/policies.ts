import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type { InvalidOptionsError } from "../../Errors.ts"
import { invalid, oneOf } from "../../internal/options/invalid.ts"
import * as O from "../../internal/options/options.ts"
import { type AnyEffect, type Env, withEnv } from "../../internal/platform/env.ts"
import { storeIn } from "../../Store/access.ts"
import type { Store, StoreService } from "../../Store/index.ts"
import type { Exact } from "../../Layer/exact.ts"
import { combinator } from "../policy.ts"
import { mergeSpecs, policyFields, readCall, type ReadSpec, stageNames } from "./options.ts"
import { Stack } from "./stack.ts"
import { policyOf, stacks, type StandardPolicy } from "./standard.ts"
import type { Behind, CallOptions, Spec, StageName } from "./types.ts"

/** Default stages, and the named policies that build on them. */
export interface PoliciesConfig {
  /** The stages that every policy starts from. Default: none. */
  readonly defaults?: Omit<Spec, "name"> | undefined
  /** A stage's options are laid over the defaults', unless `replace` names it. `false` removes a stage. */
  readonly policies: Readonly<
    Record<string, Omit<Spec, "name"> & { readonly replace?: ReadonlyArray<StageName> | undefined }>
  >
}

/** Named policies, each with state of its own. */
export interface PoliciesService {
  /** Throws an `InvalidOptionsError` that lists the known names, if this is not one. */
  readonly get: (name: string) => StandardPolicy
  /** The names of all policies. */
  readonly names: () => ReadonlyArray<string>
  /** Replaces the whole configuration. Names that stay keep their state, and a bad configuration changes nothing. */
  readonly reconfigure: (config: PoliciesConfig) => Effect.Effect<void, InvalidOptionsError>
}

export const configKind = O.struct({
  defaults: O.struct(policyFields),
  policies: O.dictionary(O.struct({ ...policyFields, replace: O.list(O.choice(...stageNames)) }))
})

export const specsOf = (config: unknown): ReadonlyArray<readonly [string, ReadSpec]> => {
  const { defaults = {}, policies } = configKind.read(config, "")
  return Object.entries(O.required(policies, "policies", "an object with a spec for each name")).map(
    ([name, { replace, ...spec }]) => [name, { ...mergeSpecs(defaults, spec, replace), name }] as const
  )
}

export const registryOf = (config: unknown, store: StoreService | undefined): PoliciesService => {
  let policies = new Map<string, StandardPolicy>()
  const adopt = (next: unknown, env: Env | undefined): void => {
    const prepared = specsOf(next).map(([name, spec]) => {
      const known = policies.get(name)
      const path = `policies.${name}`
      return known === undefined
        ? { name, policy: policyOf(new Stack(spec, path, store)) }
        : { name, policy: known, plan: stacks.get(known)!.prepare(spec, path, env) }
    })
    const before = policies
    policies = new Map(prepared.map(({ name, policy }) => [name, policy]))
    for (const [name, policy] of before) if (!policies.has(name)) stacks.get(policy)!.close()
    for (const { plan, policy } of prepared) if (plan !== undefined) stacks.get(policy)!.adopt(plan, env)
  }
  adopt(config, undefined)
  return {
    get: (name) => {
      const policy = policies.get(name)
      if (policy === undefined) throw invalid("policy", name, oneOf([...policies.keys()], name))
      return policy
    },
    names: () => [...policies.keys()],
    reconfigure: (next) => Effect.withFiber((fiber) => O.reading(() => adopt(next, fiber)))
  }
}

export const stacksIn = (service: PoliciesService): ReadonlyArray<Stack> =>
  service.names().map((name) => stacks.get(service.get(name))!)

/** The service behind `Resilience.policy`. */
export class Policies extends Context.Service<Policies, PoliciesService>()("effect-resilience/Policies") {
  /** Makes the service without a layer. Shared stages use the `Store` that is provided here, or else at the call. */
  static readonly make = (config: PoliciesConfig): Effect.Effect<PoliciesService> => {
    // Built once now, so that bad options fail where they are written.
    registryOf(config, undefined)
    return withEnv((env) => registryOf(config, storeIn(env)))
  }
}

type Sharing<S> = S extends object ? Extract<Behind<S>["services"], Store> : never

/**
 * Provides `Policies`.
 *
 * @example
 * PoliciesLayer({ defaults: { timeout: "2s", retry: true }, policies: { users: {}, payments: { retry: false } } })
 */
export const PoliciesLayer = <const Config extends PoliciesConfig>(
  config: Exact<Config, PoliciesConfig>
): Layer.Layer<Policies, never, Sharing<Config["defaults"] | Config["policies"][keyof Config["policies"]]>> =>
  Layer.effect(
    Policies,
    Effect.acquireRelease(Policies.make(config), (service) =>
      Effect.sync(() => stacksIn(service).forEach((stack) => stack.close()))
    )
  )

/**
 * Applies a named policy from `PoliciesLayer`. Its stages are known only at run time, so it can fail in all their ways.
 *
 * @example
 * charge(card).pipe(Resilience.policy("payments", { key: merchant }))
 */
export const policy: {
  (
    name: string,
    options?: CallOptions
  ): <A, E, R>(self: Effect.Effect<A, E, R>) => Effect.Effect<A, Behind<Spec, E>["error"], R | Policies>
  <A, E, R>(
    self: Effect.Effect<A, E, R>,
    name: string,
    options?: CallOptions
  ): Effect.Effect<A, Behind<Spec, E>["error"], R | Policies>
} = combinator((name: string, options: unknown) => {
  O.text.read(name, "policy")
  const own = readCall(options)
  return (self: AnyEffect, call) =>
    Policies.use((service) =>
      stacks.get(service.get(name))!.apply(self, options === undefined ? call : { ...own, ...call })
    )
})
