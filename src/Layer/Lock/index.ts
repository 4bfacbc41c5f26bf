import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Layer from "effect/Layer"
import type { LockError, StoreError } from "../../Errors.ts"
import type { StoreFor } from "../../Store/index.ts"
import { countLeases } from "../../Store/leases/lease.ts"
import { type Definition, method } from "../definition.ts"
import { layerOf, makeService, type Reconfigurable, type WithOverrides } from "../service.ts"
import type { Target } from "../target.ts"
import { LockEngine } from "./engine.ts"
import { callFields, fields, type LockCall, type LockOptions, settle } from "./options.ts"
import type { Exact } from "../exact.ts"

/** Inspects locks. Only a shared one can fail with `StoreError`. */
export interface LockMethods {
  /** Whether anyone holds the lock, and how many calls in this process wait for it. */
  readonly state: (target?: Target) => Effect.Effect<{ readonly held: boolean; readonly queued: number }, StoreError>
}

/** What `LockLayer` provides. */
export interface LockService extends LockMethods, Reconfigurable<WithOverrides<LockOptions>> {
  /** `Resilience.lock`, on this service. */
  readonly protect: <A, E, R>(self: Effect.Effect<A, E, R>, options?: LockCall) => Effect.Effect<A, E | LockError, R>
}

export const lockDefinition: Definition<LockEngine, LockMethods> = {
  stage: "lock",
  fields,
  callFields,
  settle,
  create: (name, settings, store) => new LockEngine("lock", name, settings, store),
  methods: (engines) => ({
    state: method(engines, "state", {}, (engine, key, env) =>
      Effect.map(countLeases(env, engine.accessOf(env), { stage: "lock", name: engine.name, key }), (held) => ({
        held: held > 0 || engine.isHeldFromBefore(key),
        queued: engine.waiting(key)
      }))
    )
  })
}

/** The service behind `Resilience.lock`. */
export class Lock extends Context.Service<Lock, LockService>()("effect-resilience/Lock") {
  /** Makes the service without a layer. */
  static readonly make = <const Options extends WithOverrides<LockOptions> = {}>(
    options?: Exact<Options, WithOverrides<LockOptions>>
  ): Effect.Effect<LockService, never, StoreFor<Options>> => makeService(lockDefinition, options)
}

/** Provides `Lock`. Without `shared: true` its locks hold within this process. */
export const LockLayer = <const Options extends WithOverrides<LockOptions> = {}>(
  options?: Exact<Options, WithOverrides<LockOptions>>
): Layer.Layer<Lock, never, StoreFor<Options>> => layerOf(Lock, Lock.make<Options>(options))
