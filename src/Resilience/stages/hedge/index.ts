import * as Effect from "effect/Effect"
import * as O from "../../../internal/options/options.ts"
import { DEFAULT_NAME } from "../../../Layer/target.ts"
import { combinator, type PolicyFor } from "../../policy.ts"
import { optionsIn, stage } from "../stage.ts"
import { stateByName } from "../stageState.ts"
import { Hedger } from "./engine.ts"
import { hedgeFields, type HedgeOptions } from "./options.ts"

export const hedgeStage = /* @__PURE__ */ stage({
  name: "hedge",
  wraps: "call",
  options: O.orBoolean(O.struct(hedgeFields)),
  callOptions: {},
  build: (given, { name, path, spec, state }) => {
    const settings = optionsIn(given)
    const hedger = new Hedger(name, settings, state, path)
    return {
      options: { ...settings, hedges: settings.hedges ?? 1 },
      triesAtOnce: 1 + (settings.hedges ?? 1),
      whenResult: settings.whenResult,
      // Under a retry, the hedges of each round go on counting where the last round stopped.
      startCall: spec.retry ? (call) => ({ ...call, attempts: { count: 0 } }) : undefined,
      run: (self, call, fiber) => hedger.run(self, call, fiber)
    }
  }
})

const options = O.struct({ name: O.text, ...hedgeFields })

/**
 * Starts another try after `delay`, or at once when one fails. The first answer wins, and the others are interrupted. Use
 * it only for calls that are safe to repeat. Each try reads its number from `Resilience.attempt`.
 *
 * @example
 * search(query).pipe(Resilience.hedge({ name: "search", delay: "p95", budget: true }))
 */
export const hedge: {
  <OnA = unknown, OnE = unknown>(options: HedgeOptions<OnA, OnE>): PolicyFor<never, never, OnA, OnE>
  <A, E, R>(self: Effect.Effect<A, E, R>, options: HedgeOptions<NoInfer<A>, NoInfer<E>>): Effect.Effect<A, E, R>
} = combinator((input: unknown) => {
  const given = options.read(input, "hedge")
  const name = given.name ?? DEFAULT_NAME
  const hedger = new Hedger(name, given, stateByName(name), "hedge")
  return (self, call) => Effect.withFiber((fiber) => hedger.run(self, call, fiber))
})
