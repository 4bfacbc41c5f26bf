import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { Resilience } from "../../../../src/index.ts"
import { advance, failing, ok, peek, start } from "../../../support/index.ts"

it.effect("with perKey, a key earns retries for itself and for no other", () =>
  Effect.gen(function* () {
    const policy = Resilience.standard({ retry: { budget: { ratio: 0.5, minimum: 0, perKey: true } } })
    const failsOnce = Effect.flatMap(Resilience.attempt, (attempt) => (attempt === 1 ? failing : ok))
    yield* policy(ok, { key: "a" })
    const fibers = yield* Effect.forEach(["b", "a"], (key) => start(policy(failsOnce, { key })))
    yield* advance(1000)
    expect(fibers.map(peek)).toEqual(["boom", "ok"])
  })
)
