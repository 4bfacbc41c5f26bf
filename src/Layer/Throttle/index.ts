import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Layer from "effect/Layer"
import type { ThrottledError } from "../../Errors.ts"
import { type Definition, method } from "../definition.ts"
import { layerOf, makeService, type Reconfigurable, type WithOverrides } from "../service.ts"
import type { Target } from "../target.ts"
import { ThrottleEngine } from "./engine.ts"
import { callFields, fields, settle, type ThrottleCall, type ThrottleOptions } from "./options.ts"

/** Inspects and controls throttles. */
export interface ThrottleMethods {
  /** The window's counts, and the share of calls that is being held back. */
  readonly state: (
    target?: Target
  ) => Effect.Effect<{ readonly requests: number; readonly accepts: number; readonly rejectionRate: number }>
  /** Empties the window, so that nothing is held back. */
  readonly reset: (target?: Target) => Effect.Effect<void>
}

/** What `ThrottleLayer` provides. */
export interface ThrottleService extends ThrottleMethods, Reconfigurable<WithOverrides<ThrottleOptions>> {
  /** `Resilience.throttle`, on this service. */
  readonly protect: <A, E, R>(
    self: Effect.Effect<A, E, R>,
    options?: ThrottleCall<NoInfer<A>, NoInfer<E>>
  ) => Effect.Effect<A, E | ThrottledError, R>
}

export const throttleDefinition: Definition<ThrottleEngine, ThrottleMethods> = {
  stage: "throttle",
  fields,
  callFields,
  settle,
  create: (name, settings) => new ThrottleEngine("throttle", name, settings, undefined),
  methods: (engines) => ({
    state: method(engines, "state", {}, (engine, key, env) => Effect.succeed(engine.stateOf(key, env))),
    reset: method(engines, "reset", {}, (engine, key) => Effect.sync(() => void engine.table.entries.delete(key)))
  })
}

/** The service behind `Resilience.throttle`. */
export class Throttle extends Context.Service<Throttle, ThrottleService>()("effect-resilience/Throttle") {
  /** Makes the service without a layer. */
  static readonly make = (options?: WithOverrides<ThrottleOptions>): Effect.Effect<ThrottleService> =>
    makeService(throttleDefinition, options)
}

/** Provides `Throttle`. The defaults need no tuning. */
export const ThrottleLayer = (options?: WithOverrides<ThrottleOptions>): Layer.Layer<Throttle> =>
  layerOf(Throttle, Throttle.make(options))
