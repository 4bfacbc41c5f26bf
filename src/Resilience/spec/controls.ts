import { invalid } from "../../internal/options/invalid.ts"
import type { Engines } from "../../Layer/definition.ts"
import type { AnyEngine } from "../../Layer/engine.ts"
import { serviceOf } from "../../Layer/service.ts"
import type { StatefulStage } from "../stages/stateful.ts"
import { mergeStage, statefulStages } from "./options.ts"
import type { Stack } from "./stack.ts"
import type { StageName } from "./types.ts"

/** The methods of one stateful stage of a stack. */
export interface Controls {
  /** Where a policy or a client has them. */
  readonly property: string
  readonly methods: object
  /** Throws while the stage is off. */
  readonly engine: () => AnyEngine
  /** The names of those that hold something until their scope closes. */
  readonly scoped: ReadonlyArray<string>
}

/** One stage of a stack, as the methods of its service expect it. */
export const enginesIn = <E extends AnyEngine>(stack: Stack, stage: StatefulStage<string, E>): Engines<E> => {
  const get = (name: string = stack.name): E => {
    const engine = stack.engine(stage)
    if (engine === undefined)
      throw invalid(stage.name, undefined, `a ${stage.name} stage in the spec of "${stack.name}"`)
    if (name !== stack.name) throw invalid("name", name, `"${stack.name}", the name of this policy`)
    return engine
  }
  return {
    get,
    all: () => [get()],
    reconfigure: (changes, env) => {
      const { spec } = stack
      const options = mergeStage(stage, spec[stage.name as StageName], stage.options.read(changes, stage.name))
      const plan = stack.prepare({ ...spec, [stage.name]: options }, "", env)
      if (env !== undefined) stack.adopt(plan, env)
    }
  }
}

/** The controls of every stage, since reconfiguring can add any. Those of an absent stage fail when used. */
export const controlsOf = (stack: Stack): ReadonlyArray<Controls> =>
  statefulStages.flatMap((stage) => {
    const { controls, definition } = stage.stateful
    if (controls === undefined) return []
    const engines = enginesIn(stack, stage)
    const methods = serviceOf(definition, engines)
    return { property: controls, methods, engine: () => engines.get(undefined), scoped: definition.scopedMethods ?? [] }
  })
