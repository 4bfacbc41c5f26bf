import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import { type AnyFiber, type Env, withEnv } from "../internal/env.ts"
import { invalid, InvalidOptionsError, oneOf } from "../internal/invalid.ts"
import { MAX_NAMES } from "../internal/keyTable.ts"
import * as O from "../internal/options.ts"
import { hubOf } from "../Telemetry/hub.ts"
import type { AnyEngine } from "./engine.ts"
import { Store, type StoreService } from "../Store/index.ts"
import { noStore } from "../Store/access.ts"

/** Picks one policy, and one partition of it. */
export interface Target {
  /** The configured policy. There are few, and they label metrics. Default: `"default"`. */
  readonly name?: string | undefined
  /** The partition, such as a tenant or a host. There may be millions. */
  readonly key?: string | undefined
}

/** Options for all names, with `overrides` that change them by name. */
export type WithOverrides<Options> = Options & {
  readonly overrides?: Readonly<Record<string, Options>> | undefined
}

/** What every service that holds state can do. */
export interface Reconfigurable<Options> {
  /** Changes the given options and keeps all state. An explicit undefined restores a default. Bad options change nothing. */
  readonly reconfigure: (changes: Options) => Effect.Effect<void, InvalidOptionsError>
}

export const DEFAULT_NAME = "default"
export const targetFields = { name: O.text, key: O.text }

/** All that differs between one stateful stage and the next. */
export interface Definition<E extends AnyEngine, Methods> {
  readonly stage: string
  /** The options of the layer, and those at the call. A spec takes both together. */
  readonly fields: O.Fields
  readonly callFields: O.Fields
  /** Whether the key says which result is meant, so that there can be no default. */
  readonly needsKey?: boolean
  /** Checks the options against each other and fills in the defaults. */
  settle(given: object, path: string): E["settings"]
  /** Checks the options at the call against each other. */
  checkCall?(call: object, path: string): void
  create(name: string, settings: E["settings"], store: StoreService | undefined): E
  methods(engines: Engines<E>): Methods
}

export interface Engines<E> {
  get(name: string | undefined): E
  all(): ReadonlyArray<E>
  reconfigure(changes: unknown, env: Env): void
}

export const EnginesId = Symbol.for("effect-resilience/Engines")

export const enginesOf = <E>(service: object): Engines<E> =>
  (service as { readonly [EnginesId]: Engines<E> })[EnginesId]

/** Makes a method that checks its argument, finds the named engine and runs `body`. */
export const method = <E, Options extends Target, A, X, R>(
  engines: Engines<E>,
  label: string,
  extra: O.Fields,
  body: (engine: E, key: string, fiber: AnyFiber, options: Options) => Effect.Effect<A, X, R>
): ((options?: Options) => Effect.Effect<A, X, R>) => {
  const kind = O.struct({ ...targetFields, ...extra })
  return (options) => {
    const given = kind.read(options ?? {}, label) as Options
    return Effect.withFiber((fiber) => body(engines.get(given.name), given.key ?? "", fiber, given))
  }
}

export const requireKey = (target: Target | undefined, path: string): Target => {
  O.required(target?.key, O.at(path, "key"), "text that is equal only for calls that can share a result")
  return target!
}

const noOptions: Target = {}

export const callReader = (definition: Definition<AnyEngine, unknown>): ((options: unknown) => Target) => {
  const kind = O.struct({ ...targetFields, ...definition.callFields })
  return (options) => {
    if (options === undefined && definition.needsKey !== true) return noOptions
    const call = kind.read(options ?? {}, definition.stage) as Target
    definition.checkCall?.(call, definition.stage)
    return definition.needsKey === true ? requireKey(call, definition.stage) : call
  }
}

/** A definition's methods, with those that every service has. */
export const serviceOf = <E extends AnyEngine, Methods>(
  definition: Definition<E, Methods>,
  engines: Engines<E>
): Methods => ({
  ...definition.methods(engines),
  [EnginesId]: engines,
  reconfigure: (changes: unknown) => Effect.withFiber((fiber) => O.reading(() => engines.reconfigure(changes, fiber)))
})

interface Plan<Settings> {
  readonly given: { readonly overrides?: Readonly<Record<string, object>> }
  /** An error if the defaults are incomplete, so that only the overridden names can be used. */
  readonly defaults: Settings | InvalidOptionsError
  readonly named: ReadonlyMap<string, Settings>
}

const planOf = <E extends AnyEngine>(
  definition: Definition<E, unknown>,
  options: unknown,
  base?: Plan<unknown>
): Plan<E["settings"]> => {
  const { fields, stage } = definition
  const read = O.struct({ ...fields, overrides: O.dictionary(O.struct(fields)) }).read(options, stage)
  const { overrides: changed = {}, ...changes } = read as Plan<unknown>["given"]
  const { overrides: before = {}, ...kept } = base?.given ?? {}
  const common = O.overlay(kept, changes)
  const overrides = new Map(Object.entries(before))
  for (const [name, override] of Object.entries(changed))
    overrides.set(name, O.overlay(overrides.get(name) ?? {}, override))
  const named = new Map(
    [...overrides].map(([name, override]) => [
      name,
      definition.settle(O.overlay(common, override), `${stage}.overrides.${name}`)
    ])
  )
  const given = { ...common, overrides: Object.fromEntries(overrides) }
  try {
    return { given, named, defaults: definition.settle(common, stage) }
  } catch (error) {
    if (named.size === 0 || !(error instanceof InvalidOptionsError) || error.value !== "undefined") throw error
    return { given, named, defaults: error }
  }
}

export const isShared = (settings: unknown): boolean => (settings as { readonly shared?: boolean }).shared === true

const registry = <E extends AnyEngine>(
  definition: Definition<E, unknown>,
  first: Plan<E["settings"]>,
  store: StoreService | undefined
): Engines<E> => {
  const engines = new Map<string, E>()
  const checked = (next: Plan<E["settings"]>): Plan<E["settings"]> => {
    if (store === undefined && [next.defaults, ...next.named.values()].some(isShared)) throw noStore(definition.stage)
    return next
  }
  let plan = checked(first)
  const settingsOf = (from: Plan<E["settings"]>, name: string): E["settings"] => {
    const settings = from.named.get(name) ?? from.defaults
    if (!(settings instanceof InvalidOptionsError)) return settings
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
    reconfigure: (changes, env) => {
      const next = checked(planOf(definition, changes, plan))
      const updates = [...engines.values()].map((engine) => [engine, settingsOf(next, engine.name)] as const)
      plan = next
      for (const [engine, settings] of updates) {
        engine.configure(settings, env)
        hubOf(env)?.emit(env, { _tag: "Reconfigured", name: engine.name })
      }
    }
  }
}

/** Reads the options now, so that bad ones fail where they are written. Each run makes new state. */
export const makeService = <E extends AnyEngine, Service>(
  definition: Definition<E, unknown>,
  options: unknown
): Effect.Effect<Service> => {
  const plan = planOf(definition, options ?? {})
  const readCall = callReader(definition)
  return withEnv((env) => {
    const engines = registry(definition, plan, Context.getOrUndefined(env.context, Store))
    const protect = (self: Effect.Effect<unknown, unknown, unknown>, given: unknown): unknown => {
      const call = readCall(given)
      return Effect.withFiber((fiber) => engines.get(call.name).protect(self, call as never, fiber))
    }
    return { ...(serviceOf(definition, engines) as object), protect } as Service
  })
}

export const layerOf = <Id, Service extends object, R>(
  tag: Context.Key<Id, Service>,
  make: Effect.Effect<Service, never, R>
): Layer.Layer<Id, never, R> =>
  Layer.effect(
    tag,
    Effect.acquireRelease(make, (service) =>
      Effect.sync(() => {
        for (const engine of enginesOf<AnyEngine>(service).all()) engine.close()
      })
    )
  ) as Layer.Layer<Id, never, R>

/** Makes keys that `Allowed` lacks a type error, as they are for an object literal that is not inferred. */
export type Exact<Given, Allowed> = Given & { readonly [K in Exclude<keyof Given, keyof Allowed>]: never }
