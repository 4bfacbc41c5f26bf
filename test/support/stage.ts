/** Scenarios for one stateful stage, on its layer and a memory store that can be cut off. */
import { it } from "@effect/vitest"
import { Effect, Random } from "effect"
import { Resilience } from "../../src/index.ts"
import { linkTo, newStore } from "../Store/support.ts"
import { listening } from "./index.ts"

/** The body gets the service, and `{ events, link }`. */
export const scenariosOf = (service, layerOf) => (name, options, body) =>
  it.effect(name, () =>
    Effect.flatMap(newStore, (store) => {
      const link = linkTo(store)
      const test = listening(function* (events) {
        yield* body(yield* service, { events, link })
      })
      return Random.withSeed(link.use(Effect.provide(test, layerOf(options))), "stage") as Effect.Effect<void>
    })
  )

/** A stage's part of the health report. */
export const healthOf = (stage) => Effect.map(Resilience.health, ({ policies }): any => policies[0]!.stages[stage])

export const only = (events, tag) => events.filter(({ _tag }) => _tag === tag)
