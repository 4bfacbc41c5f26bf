import { Clock, Duration, Effect } from "effect"
import { Store, StoreError } from "../../src/index.ts"
import { makeMemoryStore } from "../../src/Store/memory.ts"
import { storeConformance } from "../../src/Testing/index.ts"
import { outcome } from "../support/index.ts"

export const newStore = Effect.map(Clock.Clock, makeMemoryStore)

export const rule = (algorithm, limit, per, burst = limit): any => ({ algorithm, limit, per, burst })
export const algorithms = ["token-bucket", "leaky-bucket", "fixed-window", "sliding-window"]

/** The store without its optional operations. */
export const basic = ({ acquireTurn: _a, adjust: _b, takeTurn: _c, ...store }: any) => store

/** One process's way to a store, with a round trip of `lagMs` on `clock`. While `link.isDown`, every operation fails. */
export const linkTo = (store, lagMs = 0, clock?: Clock.Clock) => {
  const down = new StoreError({ reason: "unavailable", message: "down" })
  const leg = lagMs === 0 ? Effect.void : clock!.sleep(Duration.millis(lagMs / 2))
  const operations = Object.keys(store).map((key) => [
    key,
    (...args) =>
      Effect.suspend(() =>
        link.isDown
          ? Effect.fail(down)
          : Effect.tap(Effect.andThen(leg, store[key](...args) as Effect.Effect<unknown>), () => leg)
      )
  ])
  const link = {
    isDown: false,
    store: { ...Object.fromEntries(operations), watchCircuits: store.watchCircuits },
    use: (effect): any => Effect.provideService(effect, Store, link.store)
  }
  return link
}

/** Runs all cases of the conformance suite at once, and gives those that fail. */
export const conformanceFailures = Effect.map(
  Effect.forEach(
    storeConformance,
    ({ name, run }) => Effect.map(outcome(run), (result) => (result === undefined ? [] : [`${name}: ${result}`])),
    { concurrency: "unbounded" }
  ),
  (all) => all.flat()
)
