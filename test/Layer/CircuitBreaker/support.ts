import { Effect } from "effect"
import { CircuitBreaker, CircuitBreakerLayer, Resilience } from "../../../src/index.ts"
import { scenarioWith } from "../../support/scenario.ts"

/** A test with a breaker. `call` goes through it, and `tag` reads its state. */
export const scenario = (name, options, body) =>
  scenarioWith(CircuitBreakerLayer)(name, options, function* (events) {
    const breaker = yield* CircuitBreaker
    const tag = Effect.map(breaker.state(), (state) => state._tag)
    yield* body({ breaker, tag, events, call: (effect, more?) => Resilience.circuitBreaker(effect, more) })
  })

export const once = { consecutiveFailures: 1, openFor: "5s" }
