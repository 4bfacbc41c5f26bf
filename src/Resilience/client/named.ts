import { type PoliciesConfig, registryOf, stacksIn } from "../spec/policies.ts"
import type { Spec } from "../spec/types.ts"
import type { Stack } from "../spec/stack.ts"
import { stacks } from "../spec/standard.ts"
import { lifecycleOf, runnerFor } from "./controls.ts"
import { callsOf } from "./index.ts"
import type { ClientOptions } from "./runner.ts"
import type { Lifecycle, SpecClient } from "./types.ts"

type NamedClient<Provided> = Omit<SpecClient<Spec, Provided>, keyof Lifecycle | "reconfigure">

/** A client for each named policy, with one layer, one set of listeners and one health report. */
export interface NamedClients<Provided = never> extends Lifecycle {
  /** Throws an `InvalidOptionsError` that lists the known names, if this is not one. */
  readonly get: (name: string) => NamedClient<Provided>
  /** The names of all policies. */
  readonly names: () => ReadonlyArray<string>
  /** Replaces the whole configuration. Names that stay keep their state, and a bad configuration changes nothing. */
  readonly reconfigure: (config: PoliciesConfig) => Promise<void>
}

/**
 * `PoliciesLayer`, for code that uses promises.
 *
 * @example
 * const clients = Resilience.namedClients({ defaults: { timeout: "2s" }, policies: { users: { retry: true } } })
 * await clients.get("users").execute(({ signal }) => loadUser(id, signal))
 */
export const namedClients = <Provided = never>(
  config: PoliciesConfig,
  options?: ClientOptions<Provided>
): NamedClients<Provided> => {
  const policies = registryOf(config, undefined)
  const runner = runnerFor(stacksIn(policies), options)
  const clients = new WeakMap<Stack, object>()
  return {
    get: (name) => {
      const stack = stacks.get(policies.get(name))!
      if (!clients.has(stack)) clients.set(stack, callsOf(runner, stack))
      return clients.get(stack) as NamedClient<Provided>
    },
    names: policies.names,
    reconfigure: (next) => runner.run(policies.reconfigure(next)),
    ...lifecycleOf(runner, () => stacksIn(policies))
  }
}
