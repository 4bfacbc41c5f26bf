import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Layer from "effect/Layer"
import type { StoreError } from "../../Errors.ts"
import { storeFailure } from "../../Store/access.ts"
import type { OnStoreError, StoreErrorFor, StoreFor } from "../../Store/index.ts"
import { type Definition, method } from "../definition.ts"
import { layerOf, makeService, type Reconfigurable, type WithOverrides } from "../service.ts"
import { requireKey, type Target } from "../target.ts"
import type { Basis } from "./backends.ts"
import { CacheEngine } from "./engine.ts"
import { type CacheCall, type CacheOptions, callFields, checkCall, fields, settle } from "./options.ts"
import type { Exact } from "../exact.ts"

const byHand: Basis = { version: Infinity, hasEntry: true }

type Keyed = Target & {
  /** The entry's key. Required. */
  readonly key: string
}

/** Inspects and controls caches. A run that is under way never undoes a change made here. */
export interface CacheMethods {
  /** How many entries are in memory, and how many runs are under way. */
  readonly state: (target?: Pick<Target, "name">) => Effect.Effect<{ readonly size: number; readonly running: number }>
  /** Removes an entry. A run that is under way does not bring it back. */
  readonly invalidate: (target: Keyed) => Effect.Effect<void, StoreError>
  /** Stores `value` as a fresh result. */
  readonly set: (value: unknown, target: Keyed) => Effect.Effect<void, StoreError>
  /** Empties a cache that is in memory. For any other it fails: change `version` instead. */
  readonly reset: (target?: Pick<Target, "name">) => Effect.Effect<void, StoreError>
}

/** What `CacheLayer` provides. */
export interface CacheService extends CacheMethods, Reconfigurable<WithOverrides<CacheOptions>> {
  /** `Resilience.cache`, on this service. */
  readonly protect: <A, E, R, Choice extends OnStoreError = never>(
    self: Effect.Effect<A, E, R>,
    options: CacheCall<NoInfer<A>, NoInfer<E>, Choice>
  ) => Effect.Effect<A, E | StoreErrorFor<Choice>, R>
}

export const cacheDefinition: Definition<CacheEngine, CacheMethods> = {
  stage: "cache",
  fields,
  callFields,
  needsKey: true,
  settle,
  checkCall,
  create: (name, settings, store) => new CacheEngine(name, settings, store),
  methods: (engines) => ({
    state: method(engines, "state", {}, (engine) => Effect.succeed(engine.report())),
    invalidate: (target) =>
      method(engines, "invalidate", {}, (engine, key, env) =>
        engine.change(key, () => engine.backend.remove(env, key, byHand))
      )(requireKey(target, "invalidate")),
    set: (value, target) =>
      method(engines, "set", {}, (engine, key, env) =>
        engine.change(key, () =>
          engine.put(env, engine.backend, key, { ok: true, value, ttlOf: engine.settings.ttlOf }, byHand)
        )
      )(requireKey(target, "set")),
    reset: method(engines, "reset", {}, (engine) =>
      engine.backend === engine.memory
        ? Effect.sync(() => engine.clear())
        : Effect.fail(storeFailure("Only a cache in memory can be emptied; reconfigure its version instead"))
    )
  })
}

/** The service behind `Resilience.cache`. */
export class Cache extends Context.Service<Cache, CacheService>()("effect-resilience/Cache") {
  /** Makes the service without a layer. */
  static readonly make = <const Options extends WithOverrides<CacheOptions>>(
    options: Exact<Options, WithOverrides<CacheOptions>>
  ): Effect.Effect<CacheService, never, StoreFor<Options>> => makeService(cacheDefinition, options)
}

/**
 * Provides `Cache`.
 *
 * @example
 * CacheLayer({ ttl: "1 min", staleIfError: "1 hour" })
 */
export const CacheLayer = <const Options extends WithOverrides<CacheOptions>>(
  options: Exact<Options, WithOverrides<CacheOptions>>
): Layer.Layer<Cache, never, StoreFor<Options>> => layerOf(Cache, Cache.make<Options>(options))
