import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Layer from "effect/Layer"
import type * as Scope from "effect/Scope"
import type { BulkheadFullError, StoreError } from "../../Errors.ts"
import type { OnStoreError, StoreErrorFor, StoreFor } from "../../Store/index.ts"
import { countLeases } from "../../Store/leases/lease.ts"
import { type Definition, method } from "../definition.ts"
import { enterForScope } from "../scoped.ts"
import { layerOf, makeService, type Reconfigurable, type WithOverrides } from "../service.ts"
import type { Target } from "../target.ts"
import { BulkheadEngine } from "./engine.ts"
import { type BulkheadCall, type BulkheadOptions, callFields, fields, settle } from "./options.ts"
import { queueSizeFor } from "./rules.ts"
import type { Exact } from "../exact.ts"

/** A bulkhead as it stands. When shared, `running` and `available` count all processes, and the queue is this one's. */
export interface BulkheadState {
  /** The permits in all. */
  readonly limit: number
  /** The permits in use. */
  readonly running: number
  /** Free permits. */
  readonly available: number
  /** The calls that wait for a permit. */
  readonly queued: number
  /** Free places in the queue. */
  readonly queueAvailable: number
}

/** Inspects and controls bulkheads. Only a shared one can fail with `StoreError`. */
export interface BulkheadMethods {
  /** The permits and the queue, as they are now. */
  readonly state: (target?: Target) => Effect.Effect<BulkheadState, StoreError>
  /** Takes a permit, waiting as a call would, and holds it until the scope closes. A Promise client gives a function that releases it. */
  readonly acquire: (
    target?: Target & Pick<BulkheadCall, "priority" | "tenant">
  ) => Effect.Effect<void, BulkheadFullError, Scope.Scope>
  /** Makes an adaptive limit start over. Permits stay with their holders. */
  readonly reset: (target?: Target) => Effect.Effect<void>
}

/** What `BulkheadLayer` provides. */
export interface BulkheadService extends BulkheadMethods, Reconfigurable<WithOverrides<BulkheadOptions>> {
  /** `Resilience.bulkhead`, on this service. */
  readonly protect: <A, E, R, Choice extends OnStoreError = never>(
    self: Effect.Effect<A, E, R>,
    options?: BulkheadCall<NoInfer<A>, NoInfer<E>, Choice>
  ) => Effect.Effect<A, E | BulkheadFullError | StoreErrorFor<Choice>, R>
}

export const bulkheadDefinition: Definition<BulkheadEngine, BulkheadMethods> = {
  stage: "bulkhead",
  fields,
  callFields,
  scopedMethods: ["acquire"],
  settle,
  create: (name, settings, store) => new BulkheadEngine("bulkhead", name, settings, store),
  methods: (engines) => ({
    state: method(engines, "state", {}, (engine, key, env) => {
      const { limit, queued: queuedHere, running } = engine.local.occupancyOf(key)
      const queued = queuedHere + engine.storeWaiters.waiting(key)
      const count = engine.settings.shared
        ? countLeases(env, engine.access, { stage: "bulkhead", name: engine.name, key })
        : Effect.succeed(running)
      return Effect.map(count, (held) => ({
        limit,
        running: held,
        available: Math.max(0, limit - held - engine.local.keptPermits(key, env)),
        queued,
        queueAvailable: Math.max(0, queueSizeFor(engine.settings) - queued)
      }))
    }),
    acquire: method(
      engines,
      "acquire",
      { priority: callFields.priority, tenant: callFields.tenant },
      (engine, _key, _env, call) =>
        enterForScope((inside) =>
          Effect.withFiber((fiber) => engine.enter(inside, call, fiber) as Effect.Effect<never, BulkheadFullError>)
        )
    ),
    reset: method(engines, "reset", {}, (engine, key, env) => Effect.sync(() => engine.local.reset(key, env)))
  })
}

/** The service behind `Resilience.bulkhead`. */
export class Bulkhead extends Context.Service<Bulkhead, BulkheadService>()("effect-resilience/Bulkhead") {
  /** Makes the service without a layer. */
  static readonly make = <const Options extends WithOverrides<BulkheadOptions>>(
    options: Exact<Options, WithOverrides<BulkheadOptions>>
  ): Effect.Effect<BulkheadService, never, StoreFor<Options>> => makeService(bulkheadDefinition, options)
}

/**
 * Provides `Bulkhead`.
 *
 * @example
 * BulkheadLayer({ concurrency: 20, queue: 100, maxWait: "1s" })
 */
export const BulkheadLayer = <const Options extends WithOverrides<BulkheadOptions>>(
  options: Exact<Options, WithOverrides<BulkheadOptions>>
): Layer.Layer<Bulkhead, never, StoreFor<Options>> => layerOf(Bulkhead, Bulkhead.make<Options>(options))
