/** The engines of one layer, by name, and the options that each name gets. */
import { invalid, type InvalidOptionsError, isInvalid, oneOf } from "../internal/options/invalid.ts"
import { MAX_NAMES } from "../internal/collections/keyTable.ts"
import * as O from "../internal/options/options.ts"
import { noStore } from "../Store/access.ts"
import type { StoreService } from "../Store/index.ts"
import { changesBetween } from "../Telemetry/changes.ts"
import { hubOf } from "../Telemetry/hub.ts"
import type { Definition, Engines } from "./definition.ts"
import type { AnyEngine } from "./engine.ts"
import { DEFAULT_NAME } from "./target.ts"

/** A layer's options, checked and with their defaults filled in. */
export interface LayerSettings<Settings> {
  readonly given: { readonly overrides?: Readonly<Record<string, object>> }
  /** An error if the defaults are incomplete, so that only the overridden names can be used. */
  readonly defaults: Settings | InvalidOptionsError
  readonly named: ReadonlyMap<string, Settings>
}

export const planOf = <E extends AnyEngine>(
  definition: Definition<E, unknown>,
  options: unknown,
  base?: LayerSettings<unknown>
): LayerSettings<E["settings"]> => {
  const { displaces, fields, stage } = definition
  const read = O.struct({ ...fields, overrides: O.dictionary(O.struct(fields)) }).read(options, stage)
  const { overrides: changed = {}, ...changes } = read as LayerSettings<unknown>["given"]
  const { overrides: before = {}, ...kept } = base?.given ?? {}
  const common = O.overlay(kept, changes, fields, displaces)
  const overrides = new Map(Object.entries(before))
  for (const [name, override] of Object.entries(changed))
    overrides.set(name, O.overlay(overrides.get(name) ?? {}, override, fields, displaces))
  const named = new Map(
    [...overrides].map(([name, override]) => [
      name,
      definition.settle(O.overlay(common, override, fields, displaces), `${stage}.overrides.${name}`)
    ])
  )
  const given = { ...common, overrides: Object.fromEntries(overrides) }
  try {
    return { given, named, defaults: definition.settle(common, stage) }
  } catch (error) {
    if (named.size === 0 || !isInvalid(error) || error.value !== "undefined") throw error
    return { given, named, defaults: error }
  }
}

export const isShared = (settings: unknown): boolean => (settings as { readonly shared?: boolean }).shared === true

export const registry = <E extends AnyEngine>(
  definition: Definition<E, unknown>,
  first: LayerSettings<E["settings"]>,
  store: StoreService | undefined
): Engines<E> => {
  const engines = new Map<string, E>()
  const checked = (next: LayerSettings<E["settings"]>): LayerSettings<E["settings"]> => {
    if (store === undefined && [next.defaults, ...next.named.values()].some(isShared)) throw noStore(definition.stage)
    return next
  }
  let plan = checked(first)
  const settingsOf = (from: LayerSettings<E["settings"]>, name: string): E["settings"] => {
    const settings = from.named.get(name) ?? from.defaults
    if (!isInvalid(settings)) return settings
    throw invalid(
      `${definition.stage}.name`,
      name,
      `${oneOf([...from.named.keys()], name)} (there is no default ${settings.option})`
    )
  }
  const get = (name: string = DEFAULT_NAME): E => {
    let engine = engines.get(name)
    if (engine === undefined) {
      if (engines.size >= MAX_NAMES) {
        throw invalid(
          `${definition.stage}.name`,
          name,
          `at most ${MAX_NAMES} different names; use key to partition a policy`
        )
      }
      engines.set(name, (engine = definition.create(name, settingsOf(plan, name), store)))
    }
    return engine
  }
  for (const name of plan.named.keys()) get(name)
  return {
    get,
    all: () => [...engines.values()],
    reconfigure: (given, env) => {
      const next = checked(planOf(definition, given, plan))
      const updates = [...engines.values()].map((engine) => [engine, settingsOf(next, engine.name)] as const)
      if (env === undefined) return
      plan = next
      for (const [engine, settings] of updates) {
        const changes = changesBetween({ [engine.stage]: engine.settings }, { [engine.stage]: settings })
        engine.configure(settings, env)
        hubOf(env)?.emit(env, { _tag: "Reconfigured", name: engine.name, changes })
      }
    }
  }
}
