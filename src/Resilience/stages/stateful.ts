/** Makes the descriptor and the combinator of a stage whose state is in an engine. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type { Judge } from "../../internal/call/outcome.ts"
import * as O from "../../internal/options/options.ts"
import type { AnyEffect, AnyFiber } from "../../internal/platform/env.ts"
import { callReader } from "../../Layer/definition.ts"
import type { AnyEngine } from "../../Layer/engine.ts"
import { enginesOf } from "../../Layer/service.ts"
import type { Target } from "../../Layer/target.ts"
import { combinator, noCall } from "../policy.ts"
import { type BuildContext, type CallWith, optionsIn, type Stage, type StatefulParts, type Wraps } from "./stage.ts"

type StageOptions = Readonly<Record<string, unknown>>
type EngineCall<E extends AnyEngine> = Parameters<E["protect"]>[1]

interface Parts<Name extends string, E extends AnyEngine, F extends O.Fields> extends StatefulParts<E> {
  readonly name: Name
  readonly wraps: Wraps
  /** Default: the layer's options and the combinator's, together. */
  readonly options?: O.Kind<StageOptions | boolean>
  /** Whether its `whenResult` also says which results telemetry reports as failures. */
  readonly judgesResults?: boolean
  readonly callOptions: F
  /** What the stage must know of the spec's other stages. */
  fromSpec?(this: void, spec: BuildContext["spec"]): Partial<EngineCall<E>>
  /** The stage's own options, with those that one call gives. */
  forCall(this: void, own: EngineCall<E>, call: CallWith<F>): EngineCall<E>
}

export interface StatefulStage<
  Name extends string = string,
  E extends AnyEngine = AnyEngine,
  F extends O.Fields = {}
> extends Stage<Name, StageOptions | true, F> {
  readonly stateful: StatefulParts<E>
  protect(this: void, engine: AnyEngine, self: AnyEffect, own: Target, call: CallWith<F>, fiber: AnyFiber): AnyEffect
}

const pick = (given: StageOptions, fields: O.Fields): StageOptions =>
  Object.fromEntries(Object.entries(given).filter(([key]) => Object.hasOwn(fields, key)))

export const statefulStage = <const Name extends string, E extends AnyEngine, F extends O.Fields>(
  parts: Parts<Name, E, F>
): StatefulStage<Name, E, F> => {
  const { callOptions, definition, forCall, name, wraps } = parts
  const ownFields = { ...definition.callFields, key: O.text }
  const protect: StatefulStage<Name, E, F>["protect"] = (engine, self, own, call, fiber) =>
    engine.enter(self, call === noCall ? own : forCall(own, call), fiber, call.ledger)
  return {
    name,
    wraps,
    callOptions,
    protect,
    stateful: parts,
    options: parts.options ?? O.orBoolean(O.struct({ ...definition.fields, ...ownFields })),
    merge: (before, change) => O.overlay(optionsIn(before), optionsIn(change), definition.fields, definition.displaces),
    build: (given, context) => {
      const settings = definition.settle(pick(optionsIn(given), definition.fields), context.path)
      const written: Target & Judge = pick(optionsIn(given), ownFields)
      definition.checkCall?.(written, context.path)
      const own = { ...parts.fromSpec?.(context.spec), ...written }
      let engine: AnyEngine | undefined
      return {
        settings,
        options: { ...written, ...settings },
        whenResult: parts.judgesResults === true ? own.whenResult : undefined,
        refusesFor: (call, env) => context.engine().refusesFor(forCall(own, call), env),
        bars: (call, env) => context.engine().bars(forCall(own, call), env),
        run: (self, call, fiber) => protect((engine ??= context.engine()), self, own, call, fiber)
      }
    }
  }
}

/** The stage as a combinator, which finds its engine by name in the stage's service. */
export const serviceCombinator = <Form>({ protect, stateful }: StatefulStage): Form => {
  const read = callReader(stateful.definition)
  return combinator((input: unknown) => {
    const own = read(input)
    return (self, call) =>
      Effect.withFiber((fiber) => {
        const engines = enginesOf(Context.getUnsafe(fiber.context, stateful.service))
        return protect(engines.get(own.name).tracked(fiber), self, own, call, fiber)
      })
  })
}
