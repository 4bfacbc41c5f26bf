/** Seeded traffic on the TestClock. */
import { Effect, Random } from "effect"
import { advance, now, outcome, seeded, start } from "./index.ts"

/**
 * Starts `call(index, at)` at random times, `perSecond` on average. Waits `drain` ms more, and gives every call. The
 * result of one that has not ended is "pending".
 */
export const traffic = Effect.fnUntraced(function* ({ drain = 15_000, perSecond, seconds, seed = 1 }: any, call) {
  const random = seeded(seed)
  const begin = yield* now
  const calls: Array<{ index: number; at: number; result: any }> = []
  const arrivals = Effect.gen(function* () {
    for (let at = 0; at < seconds * 1000; at = (yield* now) - begin) {
      const one = { index: calls.length, at, result: "pending" }
      calls.push(one)
      yield* start(Effect.map(outcome(call(one.index, at)), (result) => (one.result = result)))
      yield* Effect.sleep(Math.round((-1000 * Math.log(1 - random())) / perSecond))
    }
    return yield* Effect.never
  })
  yield* start(Random.withSeed(arrivals, seed))
  yield* advance(seconds * 1000 + drain)
  return calls
})

export const resultsOf = (calls) => calls.map(({ result }) => result)

export const servedShare = (calls) => calls.filter(({ result }) => result === "ok").length / calls.length
