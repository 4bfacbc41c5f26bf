import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Random from "effect/Random"
import { toEffect } from "../../internal/call/thenable.ts"
import type { DurationInput } from "../../internal/options/duration.ts"
import { invalid } from "../../internal/options/invalid.ts"
import * as O from "../../internal/options/options.ts"
import type { AnyEffect, AnyFiber } from "../../internal/platform/env.ts"
import { seeded } from "../../internal/time/random.ts"
import { DEFAULT_NAME } from "../../Layer/target.ts"
import { hubOf } from "../../Telemetry/hub.ts"
import { type Call, combinator } from "../policy.ts"
import { switches } from "./chaosSwitch.ts"
import { optionsIn, stage } from "./stage.ts"
import { type StageState, stateByName } from "./stageState.ts"

/** The options of `Resilience.chaos`. A chosen call gets `latency`, then `behavior`, then `error` or `result`. */
export interface ChaosOptions<A = unknown, E = unknown> {
  /** Labels events, and is what `Chaos.enable` takes. Default: `"default"`. */
  readonly name?: string | undefined
  /** Whether it disturbs calls. `Chaos.enable` and `Chaos.disable` override this. Default: false. */
  readonly enabled?: boolean | undefined
  /** The share of calls to disturb. Default: all. */
  readonly rate?: O.RateInput | undefined
  /** Makes the choice of calls repeatable. Default: Effect's `Random`. */
  readonly seed?: number | string | undefined
  /** Delays the call by this long, or by a random time in this range. Default: none. */
  readonly latency?: DurationInput | { readonly min: DurationInput; readonly max: DurationInput } | undefined
  /** Runs before the call. It may return a promise or an Effect. Default: none. */
  readonly behavior?: (() => unknown) | undefined
  /** Fails with this, or with what the function makes, in place of the call. Default: none. */
  readonly error?: (() => E) | E | undefined
  /** Gives this, or what the function makes, in place of the call. Default: none. */
  readonly result?: (() => A) | A | undefined
}

const chaosFields = {
  enabled: O.boolean,
  rate: O.rate,
  seed: O.scalar({ _tag: "Any" }, "a number or a string", (value) =>
    typeof value === "string" || Number.isFinite(value) ? String(value) : undefined
  ),
  latency: O.either(
    (value) => O.isRecord(value) && ("min" in value || "max" in value),
    O.struct({ min: O.delay, max: O.delay }),
    O.wait
  ),
  behavior: O.callback<() => unknown>(),
  error: O.anything,
  result: O.anything
}

const produce = (value: unknown): unknown => (typeof value === "function" ? value() : value)

const disturber = (
  name: string,
  options: O.Given<typeof chaosFields>,
  state: StageState,
  path: string
): ((self: AnyEffect, call: Call, fiber: AnyFiber) => AnyEffect) => {
  const { behavior, error, latency = 0, rate = 1, result, seed } = options
  const min = typeof latency === "number" ? latency : (latency.min ?? 0)
  const max =
    typeof latency === "number" ? latency : O.required(latency.max, O.at(path, "latency.max"), "the longest latency")
  if (max < min) throw invalid(O.at(path, "latency.max"), max, `at least min (${min} ms)`)
  if (error !== undefined && result !== undefined)
    throw invalid(O.at(path, "result"), result, "either error or result, not both")
  if (max === 0 && behavior === undefined && error === undefined && result === undefined) {
    throw invalid(path, options, "something to inject: latency, behavior, error or result")
  }
  return (self, call, fiber) => {
    if (!(switches.named.get(name) ?? switches.all ?? options.enabled ?? false)) return self
    const random = seed === undefined ? fiber.getRef(Random.Random) : state(fiber, `chaos ${seed}`, () => seeded(seed))
    if (random.nextDoubleUnsafe() >= rate) return self
    hubOf(fiber)?.emit(fiber, { _tag: "ChaosInjected", name, key: call.key })
    let effect =
      error !== undefined
        ? Effect.failSync(() => produce(error))
        : result !== undefined
          ? Effect.sync(() => produce(result))
          : self
    if (behavior !== undefined)
      effect = Effect.andThen(
        Effect.suspend(() => Effect.orDie(toEffect(behavior()))),
        effect
      )
    // A plain sleep, since it stands for the dependency's own latency.
    return max === 0
      ? effect
      : Effect.delay(effect, Duration.millis(min === max ? min : min + (max - min) * random.nextDoubleUnsafe()))
  }
}

export const chaosStage = /* @__PURE__ */ stage({
  name: "chaos",
  wraps: "try",
  options: O.orBoolean(O.struct(chaosFields)),
  callOptions: {},
  build: (given, { name, path, state }) => {
    const options = optionsIn(given)
    return { options, run: disturber(name, options, state, path) }
  }
})

const options = O.struct({ name: O.text, ...chaosFields })

/**
 * Injects latency, errors or results into a share of calls. It does nothing until `enabled` or `Chaos.enable` says so.
 *
 * @example
 * fetchUser(id).pipe(Resilience.chaos({ name: "users", rate: "5%", latency: { min: "1s", max: "3s" } }))
 */
export const chaos: {
  <A2 = never, E2 = never>(
    options: ChaosOptions<A2, E2>
  ): <A, E, R>(self: Effect.Effect<A, E, R>) => Effect.Effect<A | A2, E | E2, R>
  <A, E, R, A2 = never, E2 = never>(
    self: Effect.Effect<A, E, R>,
    options: ChaosOptions<A2, E2>
  ): Effect.Effect<A | NoInfer<A2>, E | NoInfer<E2>, R>
} = combinator((input: unknown) => {
  const given = options.read(input, "chaos")
  const name = given.name ?? DEFAULT_NAME
  const disturb = disturber(name, given, stateByName(name), "chaos")
  return (self, call) => Effect.withFiber((fiber) => disturb(self, call, fiber))
})
