/** A cache that serves its last good value through an outage, in Effect. */
import assert from "node:assert/strict"
import { Effect } from "effect"
import { CacheLayer, CircuitBreakerLayer, EventsLayer, Resilience } from "effect-resilience"
import { serve } from "./serve.ts"

let [price, up] = [100, true]
const market = await serve((_, response) => (up ? response.end(String(price)) : response.destroy()))

const quote = Effect.tryPromise((signal) => fetch(market.url, { signal }).then((response) => response.text())).pipe(
  Resilience.timeout("5s"),
  Resilience.circuitBreaker({ name: "market" }),
  Resilience.cache({ name: "market", key: "ACME" })
)

const program = Effect.gen(function* () {
  const seen = [yield* quote]
  ;[price, up] = [105, false]
  for (let read = 0; read < 3; read++) seen.push(yield* Effect.delay(quote, "120 millis"))
  up = true
  seen.push(yield* Effect.delay(quote, "400 millis"))
  return seen
})

const seen = await Effect.runPromise(
  Effect.provide(program, [
    CacheLayer({ ttl: "100ms", staleIfError: "1 hour" }),
    CircuitBreakerLayer({ consecutiveFailures: 2, openFor: "300ms" }),
    EventsLayer((event) => console.log(event._tag, "result" in event ? event.result : ""))
  ])
)
market.close()

console.log("Prices seen:", seen.join(", "))
assert.deepEqual(seen, ["100", "100", "100", "100", "105"])
