import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Layer from "effect/Layer"
import type * as Scope from "effect/Scope"
import type { CircuitOpenError, InvalidOptionsError, StoreError } from "../../Errors.ts"
import type { DurationInput } from "../../internal/options/duration.ts"
import { type AnyFiber, withEnv } from "../../internal/platform/env.ts"
import { guarded } from "../../internal/call/guarded.ts"
import * as O from "../../internal/options/options.ts"
import { nowOf } from "../../internal/time/time.ts"
import type { OnStoreError, StoreErrorFor, StoreFor } from "../../Store/index.ts"
import { type Definition, method } from "../definition.ts"
import { enterForScope } from "../scoped.ts"
import { layerOf, makeService, type Reconfigurable, type WithOverrides } from "../service.ts"
import type { Target } from "../target.ts"
import { Circuit } from "./circuit.ts"
import { CircuitBreakerEngine } from "./engine.ts"
import { openForOf } from "./openFor.ts"
import {
  callFields,
  checkCall,
  type CircuitBreakerCall,
  type CircuitBreakerOptions,
  fields,
  settle
} from "./options.ts"
import * as Record from "./record.ts"
import { type CircuitSnapshot, restore, save } from "./snapshot.ts"
import { type CircuitState, viewOf } from "./view.ts"
import type { Exact } from "../exact.ts"

/**
 * Inspects and controls circuits. Only a shared one can fail with `StoreError`, and the change then holds in this
 * process alone. `CircuitOpenError` here means that `maxKeys` are in use.
 */
export interface CircuitBreakerMethods {
  /** The circuit as it stands. Also starts a `healthCheck` that is due. */
  readonly state: (target?: Target) => Effect.Effect<CircuitState>
  /** Opens it as a trip would, for `openFor` if that is given. */
  readonly open: (
    target?: Target & { readonly openFor?: DurationInput | undefined }
  ) => Effect.Effect<void, StoreError | CircuitOpenError>
  /** Closes it and empties its window. It does not end an isolation. */
  readonly reset: (target?: Target) => Effect.Effect<void, StoreError | CircuitOpenError>
  /** Rejects all calls until the scope closes; a Promise client gives a function that does so. The circuit closes when its last holder has let go. */
  readonly isolate: (target?: Target) => Effect.Effect<void, StoreError | CircuitOpenError, Scope.Scope>
  /** Every circuit as plain JSON, for `restore`. */
  readonly snapshot: () => Effect.Effect<CircuitSnapshot>
  /** Takes what `snapshot` gave, in this release or an earlier one. Time since then counts toward each circuit's wait. */
  readonly restore: (snapshot: unknown) => Effect.Effect<void, InvalidOptionsError>
}

/** What `CircuitBreakerLayer` provides. */
export interface CircuitBreakerService
  extends CircuitBreakerMethods, Reconfigurable<WithOverrides<CircuitBreakerOptions>> {
  /** `Resilience.circuitBreaker`, on this service. */
  readonly protect: <A, E, R, Choice extends OnStoreError = never>(
    self: Effect.Effect<A, E, R>,
    options?: CircuitBreakerCall<NoInfer<A>, NoInfer<E>, Choice>
  ) => Effect.Effect<A, E | CircuitOpenError | StoreErrorFor<Choice>, R>
}

const whenReady = <A, E, R>(
  breaker: CircuitBreakerEngine,
  fiber: AnyFiber,
  body: () => Effect.Effect<A, E, R>
): Effect.Effect<A, E, R> => Effect.flatMap(breaker.shared?.ready(fiber) ?? Effect.void, body)

const withCircuit = <A, E, R>(
  breaker: CircuitBreakerEngine,
  key: string,
  fiber: AnyFiber,
  body: (circuit: Circuit, now: number) => Effect.Effect<A, E, R>
): Effect.Effect<A, E | CircuitOpenError, R> =>
  whenReady(breaker, fiber, (): Effect.Effect<A, E | CircuitOpenError, R> => {
    const now = nowOf(fiber)
    const circuit = breaker.circuitOf(key, fiber, now)
    circuit?.tick(fiber, now)
    return circuit === undefined ? breaker.refuse(fiber, "CircuitOpenError", key, "too-many-keys") : body(circuit, now)
  })

const share = (
  breaker: CircuitBreakerEngine,
  fiber: AnyFiber,
  circuit: Circuit,
  change: Record.RecordChange
): Effect.Effect<void, StoreError> => Effect.asVoid(breaker.shared?.update(fiber, circuit, change) ?? Effect.void)

const isolating = (
  breaker: CircuitBreakerEngine,
  key: string,
  inside: Effect.Effect<never>
): Effect.Effect<never, StoreError | CircuitOpenError> =>
  Effect.withFiber((fiber) => {
    let held: Circuit | undefined
    return guarded(
      Effect.suspend(() =>
        withCircuit(breaker, key, fiber, (circuit, now) => {
          ;(held = circuit).holders++
          circuit.tick(fiber, now)
          return breaker.shared?.isolating(fiber, circuit, inside) ?? inside
        })
      ),
      () => {
        if (held !== undefined) held.holders--
        held?.tick(fiber, nowOf(fiber))
        return undefined
      }
    )
  })

export const circuitBreakerDefinition: Definition<CircuitBreakerEngine, CircuitBreakerMethods> = {
  stage: "circuitBreaker",
  fields,
  callFields,
  displaces: { window: ["windowCalls"], windowCalls: ["window"] },
  scopedMethods: ["isolate"],
  settle,
  checkCall,
  create: (name, settings, store) => new CircuitBreakerEngine("circuitBreaker", name, settings, store),
  methods: (engines) => ({
    state: method(engines, "state", {}, (breaker, key, fiber) =>
      whenReady(breaker, fiber, () => {
        const circuit = breaker.table.entries.get(key) ?? new Circuit(breaker, key, nowOf(fiber))
        circuit.tick(fiber, nowOf(fiber))
        breaker.startCheck(circuit, fiber)
        return Effect.succeed(viewOf(circuit, fiber))
      })
    ),
    open: method(engines, "open", { openFor: O.wait }, (breaker, key, fiber, { openFor }) =>
      withCircuit(breaker, key, fiber, (circuit, now) => {
        const delay =
          (openFor as number | undefined) ?? openForOf(breaker.settings, ++circuit.trips, fiber, circuit.lastFailure)
        circuit.open(fiber, now, now + delay, "manual")
        return share(breaker, fiber, circuit, Record.opened("manual", delay, circuit.trips))
      })
    ),
    reset: method(engines, "reset", {}, (breaker, key, fiber) =>
      withCircuit(breaker, key, fiber, (circuit, now) => {
        circuit.lastFailure = undefined
        circuit.close(fiber, now, false)
        return share(breaker, fiber, circuit, Record.closed)
      })
    ),
    isolate: method(engines, "isolate", {}, (breaker, key) =>
      enterForScope((inside) => isolating(breaker, key, inside))
    ),
    snapshot: () => withEnv((env) => save(engines, env)),
    restore: (snapshot) => Effect.withFiber((fiber) => O.reading(() => restore(engines, fiber, snapshot)))
  })
}

/** The service behind `Resilience.circuitBreaker`. */
export class CircuitBreaker extends Context.Service<CircuitBreaker, CircuitBreakerService>()(
  "effect-resilience/CircuitBreaker"
) {
  /** Makes the service without a layer. */
  static readonly make = <const Options extends WithOverrides<CircuitBreakerOptions> = {}>(
    options?: Exact<Options, WithOverrides<CircuitBreakerOptions>>
  ): Effect.Effect<CircuitBreakerService, never, StoreFor<Options>> => makeService(circuitBreakerDefinition, options)
}

/**
 * Provides `CircuitBreaker`. Provide it once, at the entry point: each build of a layer has state of its own.
 *
 * @example
 * CircuitBreakerLayer({ consecutiveFailures: 5, openFor: "30s", overrides: { payments: { probes: 3 } } })
 */
export const CircuitBreakerLayer = <const Options extends WithOverrides<CircuitBreakerOptions> = {}>(
  options?: Exact<Options, WithOverrides<CircuitBreakerOptions>>
): Layer.Layer<CircuitBreaker, never, StoreFor<Options>> =>
  layerOf(CircuitBreaker, CircuitBreaker.make<Options>(options))
