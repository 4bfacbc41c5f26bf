import * as Effect from "effect/Effect"
import type { AnyFiber, Env } from "../internal/platform/env.ts"
import * as O from "../internal/options/options.ts"
import { isShortKey } from "../internal/text/text.ts"
import type { StoreService } from "../Store/index.ts"
import type { AnyEngine } from "./engine.ts"
import { requireKey, type Target, targetFields } from "./target.ts"

/** All that differs between one stateful stage and the next. */
export interface Definition<E extends AnyEngine, Methods> {
  readonly stage: string
  /** The options of the layer, and those at the call. A spec takes both together. */
  readonly fields: O.Fields
  readonly callFields: O.Fields
  /** Whether the key says which result is meant, so that there can be no default. */
  readonly needsKey?: boolean
  /** For an option, those that contradict it. An override that sets it drops them. */
  readonly displaces?: O.Displacements
  /** The methods that hold something until their scope closes. A Promise client's give a release function. */
  readonly scopedMethods?: ReadonlyArray<string>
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
  /** Without `env`, it only checks the changes. */
  reconfigure(changes: unknown, env: Env | undefined): void
}

/** Makes a method that checks its argument, finds the named engine and runs `body`. */
export const method = <
  E extends Pick<AnyEngine, "keyFor"> & { tracked(env: Env): unknown },
  Options extends Target,
  A,
  X,
  R
>(
  engines: Engines<E>,
  label: string,
  extra: O.Fields,
  body: (engine: E, key: string, fiber: AnyFiber, options: Options) => Effect.Effect<A, X, R>
): ((options?: Options) => Effect.Effect<A, X, R>) => {
  const kind = O.struct({ ...targetFields, ...extra })
  return (options) => {
    const given = kind.read(options ?? {}, label) as Options
    return Effect.withFiber((fiber) => {
      const engine = engines.get(given.name)
      engine.tracked(fiber)
      const { key = "" } = given
      return body(engine, isShortKey(key) ? key : engine.keyFor(key), fiber, given)
    })
  }
}

/** A definition's methods, for one engine. */
export const methodsOn = <E extends AnyEngine, Methods>(definition: Definition<E, Methods>, engine: E): Methods =>
  definition.methods({ get: () => engine, all: () => [engine], reconfigure: () => {} })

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
