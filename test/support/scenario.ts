import { it } from "@effect/vitest"
import { Effect, Layer } from "effect"
import { listening } from "./index.ts"

/** A test on the TestClock. `body` is a generator, which is given the list of the events that it causes. */
export const scenario = (name, body, layer: any = Layer.empty) =>
  it.effect(name, () => Effect.provide(listening(body), layer) as any)

/** Makes a `scenario` that takes the options of its layer: `scenario(name, options, body)`. */
export const scenarioWith = (layerOf) => (name, options, body) => scenario(name, body, layerOf(options))
