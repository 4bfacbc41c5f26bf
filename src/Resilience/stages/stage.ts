/** What a stage says about itself. Specs, stacks, controls, health and configuration are all derived from this. */
import type * as Context from "effect/Context"
import type { AnyPredicate } from "../../internal/call/predicates.ts"
import * as O from "../../internal/options/options.ts"
import type { AnyEffect, AnyFiber, Env } from "../../internal/platform/env.ts"
import type { Definition } from "../../Layer/definition.ts"
import type { AnyEngine } from "../../Layer/engine.ts"
import type { Call } from "../policy.ts"
import type { StageState } from "./stageState.ts"

/**
 * - `"call"`: runs once for the whole call.
 * - `"admission"`: runs for each try, and decides whether and when it starts.
 * - `"try"`: is part of each try, and so of its span and its reported duration.
 */
export type Wraps = "call" | "admission" | "try"

/** A call as one stage sees it: what all stages share, and its own call options `F`. */
export type CallWith<F extends O.Fields> = Call & { readonly [K in keyof F]?: O.Given<F>[K] | undefined }

export interface BuildContext {
  /** The policy's name. */
  readonly name: string
  /** Where the stage's options stand, for errors: `policies.users.retry`. */
  readonly path: string
  /** The whole spec, for a stage that depends on another. */
  readonly spec: Readonly<Record<string, unknown>>
  /** State that lasts when the policy is reconfigured. */
  readonly state: StageState
  /** A stateful stage's engine. It exists from the first call on, not while building. */
  readonly engine: () => AnyEngine
  /** For how long some stage of the spec is certain to refuse the call's next try. */
  readonly refusedFor: (call: Call, env: Env) => number
}

/** A stage with one set of options. */
export interface BuiltStage<C = Call> {
  /** The options in force, for `describe` and health. */
  readonly options: object
  /** Called by the fiber that is about to run the result. */
  run(this: void, self: AnyEffect, call: C, fiber: AnyFiber): AnyEffect
  /** What a stateful stage's engine is configured with. */
  readonly settings?: object
  /** Chooses results that telemetry reports as failures. The outermost stage that has one decides. */
  readonly whenResult?: AnyPredicate | undefined
  /** For how long the stage is certain to refuse the call. */
  readonly refusesFor?: (call: C, env: Env) => number
  /** Whether the stage would refuse or hold back the call's key now, so that another of its `keys` is better. */
  readonly bars?: (call: C, env: Env) => boolean
  /** How many tries of one call it may run together. Default: 1. */
  readonly triesAtOnce?: number
  /** Adds state that lasts for one whole call, before any stage has run. */
  readonly startCall?: ((call: Call) => Call) | undefined
}

/** What a stage with an engine has besides. */
export interface StatefulParts<E extends AnyEngine = AnyEngine> {
  readonly definition: Definition<E, object>
  /** The service that holds its engines when it is used as a combinator. */
  readonly service: Context.Key<unknown, object>
  /** The property of a policy or client that has its methods. Without one, a spec does not expose them. */
  readonly controls?: string
}

export interface Stage<Name extends string = string, Options = unknown, F extends O.Fields = {}> {
  /** Its key in a spec. */
  readonly name: Name
  readonly wraps: Wraps
  /** Reads its value in a spec. `false` turns it off. */
  readonly options: O.Kind<Options | false>
  /** The options that it takes from each call, besides `key`. */
  readonly callOptions: F
  /** Lays one spec's value over another's. Default: option by option. */
  merge?(before: Options, change: Options): Options
  /** Checks the options against each other, and changes nothing. Throws `InvalidOptionsError`. */
  build(options: Options, context: BuildContext): BuiltStage<CallWith<F>>
  readonly stateful?: StatefulParts
}

/** Gives a descriptor its exact type. */
export const stage = <const Name extends string, Options, F extends O.Fields>(
  descriptor: Stage<Name, Options, F>
): Stage<Name, Options, F> => descriptor

/** `true` stands for no options. */
export const optionsIn = <T extends object>(given: T | true): Partial<T> => (given === true ? {} : given)
