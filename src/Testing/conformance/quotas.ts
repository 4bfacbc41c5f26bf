import * as Effect from "effect/Effect"
import type { StoreError } from "../../Errors.ts"
import type { Algorithm, StoreId, StoreService } from "../../Store/index.ts"
import { between, check, type ConformanceCase, HOUR, rule, same, take, together } from "./check.ts"

const casesOf = (algorithm: Algorithm): ReadonlyArray<ConformanceCase> => {
  const limits = [rule(algorithm, 10, 10 * HOUR)]
  const atOnce = algorithm === "leaky-bucket" ? 1 : 10
  return [
    check(
      `${algorithm}: concurrent takes get exactly the limit, and the rest learn when to return`,
      function* (store, id) {
        const replies = yield* together(30, () => store.quota(id, limits, take))
        same("admitted", replies.filter(({ waitMs }) => waitMs === 0).length, atOnce)
        const wait = algorithm.endsWith("bucket") ? HOUR : 10 * HOUR
        for (const { waitMs } of replies) if (waitMs > 0) between("waitMs", waitMs, wait - 60_000, wait + 1)
      }
    ),
    check(
      `${algorithm}: cost counts, a check spends nothing, and a refund or a reset gives back`,
      function* (store, id) {
        const all = { _tag: "Check", cost: 10 } as const
        same("first check", (yield* store.quota(id, limits, all)).waitMs, 0)
        const taken = yield* store.quota(id, limits, { _tag: "Take", cost: 7 })
        same("used", [taken.waitMs, Math.round(taken.limits[0]!.used)], [0, 7])
        between("wait for 4 more", (yield* store.quota(id, limits, { _tag: "Take", cost: 4 })).waitMs, 0, 10 * HOUR + 1)
        yield* store.quota(id, limits, { _tag: "Refund", cost: 7, takenAt: taken.now })
        same("after the refund", (yield* store.quota(id, limits, { _tag: "Take", cost: 10 })).waitMs, 0)
        yield* store.quota(id, limits, { _tag: "Reset" })
        same("after the reset", (yield* store.quota(id, limits, all)).waitMs, 0)
      }
    ),
    check(`${algorithm}: a quota is back once its wait has passed`, function* (store, id) {
      const quick = [rule(algorithm, 2, 100)]
      const {
        limits: [usage]
      } = yield* store.quota(id, quick, { _tag: "Take", cost: 2 })
      between("resetAfterMs", usage!.resetAfterMs, 0, 100.01)
      yield* Effect.sleep(usage!.resetAfterMs + 10)
      same("waitMs", (yield* store.quota(id, quick, { _tag: "Take", cost: 2 })).waitMs, 0)
    })
  ]
}

/** How much later a quota of two, spent at two moments, has room for two calls than for one; and how far apart they were. */
const spreadOf = Effect.fnUntraced(function* (
  store: StoreService,
  id: StoreId,
  algorithm: Algorithm
): Effect.fn.Return<readonly [number, number], StoreError> {
  const limits = [rule(algorithm, 2, HOUR)]
  const first = yield* store.quota(id, limits, take)
  yield* Effect.sleep(50)
  const second = yield* store.quota(id, limits, take)
  const [one, two] = [yield* store.quota(id, limits, take), yield* store.quota(id, limits, { _tag: "Take", cost: 2 })]
  between("the store's milliseconds in 50", second.now - first.now, 40, 30_000)
  return [two.now + two.waitMs - (one.now + one.waitMs), second.now - first.now]
})

export const quotaCases: ReadonlyArray<ConformanceCase> = [
  ...(["token-bucket", "leaky-bucket", "fixed-window", "sliding-window"] as const).flatMap(casesOf),
  check("several limits are spent together or not at all", function* (store, id) {
    const limits = [rule("fixed-window", 3, HOUR), rule("sliding-window", 100, 2 * HOUR)]
    yield* together(10, () => store.quota(id, limits, take))
    same(
      "used",
      (yield* store.quota(id, limits, { _tag: "Check", cost: 0 })).limits.map(({ used }) => used),
      [3, 3]
    )
  }),
  check("a pause refuses takes, is not shortened, and ends with a reset", function* (store, id) {
    const limits = [rule("token-bucket", 5, 1000)]
    yield* store.quota(id, limits, { _tag: "Pause", forMs: HOUR })
    yield* store.quota(id, limits, { _tag: "Pause", forMs: 1 })
    const refused = yield* store.quota(id, limits, take)
    between("waitMs", refused.waitMs, HOUR - 60_000, HOUR + 1)
    between("pausedForMs", refused.pausedForMs, HOUR - 60_000, HOUR + 1)
    yield* store.quota(id, limits, { _tag: "Reset" })
    same("after the reset", (yield* store.quota(id, limits, take)).waitMs, 0)
  }),
  check("a sliding window gives each call back one period after it", function* (store, id) {
    const [later, apart] = yield* spreadOf(store, id, "sliding-window")
    between("the time between the two returns", later, apart - 3, apart + 3)
  }),
  check("a fixed window gives all calls back at once", function* (store, id) {
    between("the time between the two returns", (yield* spreadOf(store, id, "fixed-window"))[0], -3, 3)
  }),
  check("a token bucket holds its burst, whether that is below or above its limit", function* (store, id) {
    for (const burst of [3, 20]) {
      const limits = [{ ...rule("token-bucket", 10, 10 * HOUR), burst }]
      const replies = yield* together(30, () => store.quota({ ...id, key: String(burst) }, limits, take))
      same("admitted", replies.filter(({ waitMs }) => waitMs === 0).length, burst)
      between("waitMs", Math.max(...replies.map(({ waitMs }) => waitMs)), HOUR - 60_000, HOUR + 1)
    }
  }),
  check("a cost may be a fraction", function* (store, id) {
    const replies = yield* together(6, () =>
      store.quota(id, [rule("fixed-window", 1, HOUR)], { _tag: "Take", cost: 0.25 })
    )
    same("admitted", replies.filter(({ waitMs }) => waitMs === 0).length, 4)
  }),
  check("a refund gives nothing to a later window, and no more than was spent", function* (store, id) {
    for (const algorithm of ["fixed-window", "sliding-window", "token-bucket"] as const) {
      const [own, limits] = [{ ...id, key: algorithm }, [rule(algorithm, 2, HOUR)]]
      const { now } = yield* store.quota(own, limits, take)
      const isBucket = algorithm === "token-bucket"
      const refund = { _tag: "Refund", cost: isBucket ? 2 : 1, takenAt: now - 2 * HOUR } as const
      yield* store.quota(own, limits, refund)
      const replies = yield* together(4, () => store.quota(own, limits, take))
      same(`admitted by a ${algorithm}`, replies.filter(({ waitMs }) => waitMs === 0).length, isBucket ? 2 : 1)
    }
  }),
  check("a pause ends by itself", function* (store, id) {
    const limits = [rule("token-bucket", 5, HOUR)]
    yield* store.quota(id, limits, { _tag: "Pause", forMs: 30 })
    yield* Effect.sleep(60)
    same("waitMs", (yield* store.quota(id, limits, take)).waitMs, 0)
  }),
  check("what is spent stays spent under a new limit", function* (store, id) {
    yield* store.quota(id, [rule("fixed-window", 2, HOUR)], { _tag: "Take", cost: 2 })
    const replies = yield* together(3, () => store.quota(id, [rule("fixed-window", 3, HOUR)], take))
    same("admitted", replies.filter(({ waitMs }) => waitMs === 0).length, 1)
  })
]
