import * as Effect from "effect/Effect"
import type { StoreError } from "../../Errors.ts"
import type { QuotaCall, QuotaTurnReply, Turn } from "../../Store/index.ts"
import { between, check, type ConformanceCase, HOUR, leaseOf, rule, same, take } from "./check.ts"

const waiting = (
  place: string,
  count: number,
  costs: ReadonlyArray<number> = [1],
  patienceMs: number = 10 * HOUR
): Turn<QuotaCall> => ({
  place,
  calls: Array.from({ length: count }, () => ({ costs, patienceMs })),
  lagMs: 1000
})

const wanting = (place: string, ...calls: Array<Array<string>>): Turn<ReadonlyArray<string>> => ({
  place,
  calls,
  lagMs: 60_000
})

/** These pass for a store that lacks the optional operations. */
export const turnCases: ReadonlyArray<ConformanceCase> = [
  check("takeTurn, if there: spends each limit's own cost, for as many calls as fit", function* (store, id) {
    if (store.takeTurn === undefined) return
    const limits = [rule("fixed-window", 5, HOUR), rule("sliding-window", 100, HOUR)]
    const { limits: usage, now, starts, waitMs } = yield* store.takeTurn(id, limits, waiting("a", 5, [1, 30]))
    same(
      "starts and use",
      [starts, usage.map(({ used }) => used)],
      [
        [now, now, now],
        [3, 90]
      ]
    )
    between("waitMs", waitMs, HOUR - 60_000, HOUR + 1)
  }),
  check("takeTurn, if there: books the calls that are nearly due, but not past their patience", function* (store, id) {
    if (store.takeTurn === undefined) return
    const [limits, own] = [[rule("leaky-bucket", 1, 400)], { ...id, key: "impatient" }]
    const offsets = ({ now, starts }: QuotaTurnReply): unknown => starts.map((at) => at && Math.round(at - now))
    same("starts", offsets(yield* store.takeTurn(id, limits, waiting("a", 5))), [0, 400, 800])
    same("starts", offsets(yield* store.takeTurn(own, limits, waiting("a", 4, [1], 500))), [0, 400, null, null])
  }),
  check("takeTurn, if there: processes take turns, and one that leaves holds nobody up", function* (store, id) {
    if (store.takeTurn === undefined) return
    const limits = [rule("fixed-window", 10, HOUR)]
    const { now } = yield* store.quota(id, limits, { _tag: "Take", cost: 10 })
    for (const place of ["a", "b"]) yield* store.takeTurn(id, limits, waiting(place, 9))
    yield* store.quota(id, limits, { _tag: "Refund", cost: 4, takenAt: now })
    const served: Array<number> = []
    for (const place of ["b", "a", "a", "b"])
      served.push((yield* store.takeTurn(id, limits, waiting(place, 9))).starts.length)
    same("served", served, [0, 1, 0, 1])
    between("a newcomer's wait", (yield* store.quota(id, limits, take)).waitMs, 0, HOUR + 1)
    yield* store.takeTurn(id, limits, waiting("a", 0))
    same("served when the other has left", (yield* store.takeTurn(id, limits, waiting("b", 9))).starts.length, 2)
  }),
  check("takeTurn, if there: the place of a process that has died lapses", function* (store, id) {
    if (store.takeTurn === undefined) return
    const limits = [rule("fixed-window", 1, 300)]
    yield* store.takeTurn(id, limits, { ...waiting("a", 9), lagMs: 1 })
    yield* Effect.sleep(1400)
    between("served", (yield* store.takeTurn(id, limits, waiting("b", 1))).starts.length, 0, 1)
  }),
  check("acquireTurn, if there: its leases lapse, and their tokens rise", function* (store, id) {
    if (store.acquireTurn === undefined) return
    const key = { ...id, stage: "lock" } as const
    const [first = 0] = (yield* store.acquireTurn(key, 1, 30, wanting("a", ["1"]))).fencingTokens
    yield* Effect.sleep(60)
    between("token", (yield* store.acquireTurn(key, 1, 30, wanting("a", ["2"]))).fencingTokens[0] ?? 0, first, Infinity)
  }),
  check("adjust, if there: gives back a part, and keeps a debt", function* (store, id) {
    if (store.adjust === undefined) return
    const limits = [rule("sliding-window", 10, HOUR), rule("token-bucket", 10, 10 * HOUR)]
    const { now } = yield* store.quota(id, limits, { _tag: "Take", cost: 6 })
    yield* store.adjust(id, limits, [-4, 9], now)
    const reply = yield* store.quota(id, limits, take)
    same(
      "used",
      reply.limits.map(({ used }) => Math.round(used)),
      [2, 15]
    )
    between("waitMs", reply.waitMs, 6 * HOUR - 60_000, 6 * HOUR + 1)
  }),
  check("acquireTurn, if there: grants calls whole, and processes take turns", function* (store, id) {
    const { acquireTurn } = store
    if (acquireTurn === undefined) return
    const key = { ...id, stage: "lock" } as const
    const granted = (turn: Turn<ReadonlyArray<string>>): Effect.Effect<number, StoreError> =>
      Effect.map(acquireTurn.call(store, key, 3, 60_000, turn), ({ fencingTokens }) => fencingTokens.length)
    same("granted", [yield* granted(wanting("a", ["1", "2"], ["3", "4"])), yield* granted(wanting("b", ["5"]))], [1, 0])
    same("a newcomer", yield* store.acquire(leaseOf(id, "6"), 3, 60_000), { held: 2 })
    for (const holder of ["1", "2"]) yield* store.release(leaseOf(id, holder))
    same("granted", [yield* granted(wanting("a", ["3", "4"], ["7"])), yield* granted(wanting("b", ["5"]))], [1, 1])
  }),
  check("acquireTurn, if there: the place of a process that has died lapses", function* (store, id) {
    if (store.acquireTurn === undefined) return
    yield* store.acquire(leaseOf(id, "1"), 1, 60_000)
    yield* store.acquireTurn({ ...id, stage: "lock" }, 1, 60_000, { ...wanting("a", ["2"]), lagMs: 1 })
    yield* store.release(leaseOf(id, "1"))
    yield* Effect.sleep(1100)
    same("held", (yield* store.acquire(leaseOf(id, "3"), 1, 60_000)).held, 1)
  })
]
