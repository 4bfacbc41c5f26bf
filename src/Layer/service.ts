import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import { type InvalidOptionsError } from "../internal/options/invalid.ts"
import * as O from "../internal/options/options.ts"
import { withEnv } from "../internal/platform/env.ts"
import { storeIn } from "../Store/access.ts"
import { callReader, type Definition, type Engines } from "./definition.ts"
import type { AnyEngine } from "./engine.ts"
import { planOf, registry } from "./registry.ts"

/** Options for all names, with `overrides` that change them by name. */
export type WithOverrides<Options> = Options & {
  /** For each name, the options that differ from these. Default: none. */
  readonly overrides?: Readonly<Record<string, Options>> | undefined
}

/** What every service that holds state can do. */
export interface Reconfigurable<Options> {
  /** Changes the given options and keeps all state. An explicit undefined restores a default. Bad options change nothing. */
  readonly reconfigure: (changes: Options) => Effect.Effect<void, InvalidOptionsError>
}

export const EnginesId = Symbol.for("effect-resilience/Engines")

export const enginesOf = (service: object): Engines<AnyEngine> =>
  (service as { readonly [EnginesId]: Engines<AnyEngine> })[EnginesId]

/** A definition's methods, with those that every service has. */
export const serviceOf = <E extends AnyEngine, Methods>(
  definition: Definition<E, Methods>,
  engines: Engines<E>
): Methods => ({
  ...definition.methods(engines),
  [EnginesId]: engines,
  reconfigure: (changes: unknown) => Effect.withFiber((fiber) => O.reading(() => engines.reconfigure(changes, fiber)))
})

/** Reads the options now, so that bad ones fail where they are written. Each run makes new state. */
export const makeService = <E extends AnyEngine, Service>(
  definition: Definition<E, unknown>,
  options: unknown
): Effect.Effect<Service> => {
  const plan = planOf(definition, options ?? {})
  const readCall = callReader(definition)
  return withEnv((env) => {
    const engines = registry(definition, plan, storeIn(env))
    const protect = (self: Effect.Effect<unknown, unknown, unknown>, given: unknown): unknown => {
      const call = readCall(given)
      return Effect.withFiber((fiber) => engines.get(call.name).tracked(fiber).enter(self, call, fiber))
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
        for (const engine of enginesOf(service).all()) engine.dispose()
      })
    )
  ) as Layer.Layer<Id, never, R>
