import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import type { StoreError } from "../Errors.ts"
import { uniqueId } from "../internal/random.ts"
import {
  type Algorithm,
  type CircuitUpdate,
  type LeaseId,
  type QuotaLimit,
  Store,
  type StoreId,
  type StoreService
} from "../Store/index.ts"

/** One thing that a store must do. `run` dies with an Error that says what was wrong. */
export interface ConformanceCase {
  readonly name: string
  readonly run: Effect.Effect<void, StoreError, Store>
}

const same = (what: string, actual: unknown, expected: unknown): void => {
  const [got, wanted] = [JSON.stringify(actual), JSON.stringify(expected)]
  if (got !== wanted) throw new Error(`${what}: expected ${wanted}, got ${got}`)
}

const between = (what: string, actual: number, low: number, high: number): void => {
  if (!(actual > low && actual <= high))
    throw new Error(`${what}: expected above ${low} and at most ${high}, got ${actual}`)
}

const check = (
  name: string,
  body: (store: StoreService, id: StoreId) => Generator<Effect.Effect<unknown, StoreError>, void, never>
): ConformanceCase => ({
  name,
  run: Store.use((store) => Effect.gen(() => body(store, { name: `conformance-${uniqueId()}`, key: "key" })))
})

const HOUR = 3_600_000
const rule = (algorithm: Algorithm, limit: number, per: number): QuotaLimit => ({ algorithm, limit, per, burst: limit })
const take = { _tag: "Take", cost: 1 } as const
const together = <A>(
  count: number,
  f: (index: number) => Effect.Effect<A, StoreError>
): Effect.Effect<Array<A>, StoreError> => Effect.forEach(Array(count).keys(), f, { concurrency: "unbounded" })

const quotaCases = (algorithm: Algorithm): ReadonlyArray<ConformanceCase> => {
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

const leaseOf = (id: StoreId, holder: string): LeaseId => ({ ...id, stage: "lock", holder })

const awkwardIds = [
  ["a:b", "c"],
  ["a", "b:c"],
  ["a", "{b}"],
  ["a}", "b"],
  ["a", ""],
  ["a", " "],
  ["a", "\ud800"],
  ["a", "\ud801"],
  ["a", "%d800"],
  ["a", "é\n*"],
  ["A", ""]
] as const

/**
 * What every `Store` must do, for any test runner. The cases use the real clock, and fresh names each time.
 *
 * @example
 * for (const { name, run } of storeConformance) test(name, () => Effect.runPromise(Effect.provide(run, MyStoreLayer)))
 */
export const storeConformance: ReadonlyArray<ConformanceCase> = [
  ...(["token-bucket", "leaky-bucket", "fixed-window", "sliding-window"] as const).flatMap(quotaCases),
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
  check("different ids never share state, whatever text they hold", function* (store, id) {
    for (const [name, key] of awkwardIds) {
      const own = { name: id.name + name, key }
      same(
        `quota of ${JSON.stringify(own)}`,
        (yield* store.quota(own, [rule("fixed-window", 1, HOUR)], take)).waitMs,
        0
      )
      same("lock", (yield* store.acquire(leaseOf(own, "a"), 1, 60_000)).held, 1)
      same("permit", (yield* store.acquire({ ...leaseOf(own, "b"), stage: "bulkhead" }, 2, 60_000)).held, 1)
      same("entry", yield* store.writeEntry(own, "x", 60_000, 0), true)
      same("circuit", (yield* store.writeCircuit(own, "x", 60_000, 0)).written, true)
    }
  }),
  check(
    "concurrent holders get exactly the limit, and only a holder's own release frees a lease",
    function* (store, id) {
      const replies = yield* together(10, (index) => store.acquire(leaseOf(id, `h${index}`), 3, 60_000))
      same("granted", replies.filter(({ fencingToken }) => fencingToken !== undefined).length, 3)
      yield* store.release(leaseOf(id, "stranger"))
      same("held", yield* store.acquire(leaseOf(id, "late"), 3, 60_000), { held: 3 })
      yield* store.release(leaseOf(id, `h${replies.findIndex(({ fencingToken }) => fencingToken !== undefined)}`))
      between(
        "token",
        (yield* store.acquire(leaseOf(id, "late"), 3, 60_000)).fencingToken ?? 0,
        Math.max(...replies.map((each) => each.fencingToken ?? 0)),
        Infinity
      )
    }
  ),
  check("a lease lapses and cannot then be renewed, and the next token is higher", function* (store, id) {
    const first = yield* store.acquire(leaseOf(id, "a"), 1, 30)
    yield* Effect.sleep(60)
    same("renewed", yield* store.renew(leaseOf(id, "a"), 60_000), false)
    between(
      "token",
      (yield* store.acquire(leaseOf(id, "b"), 1, 60_000)).fencingToken ?? 0,
      first.fencingToken!,
      Infinity
    )
    yield* store.release(leaseOf(id, "a"))
    same("the next holder's renewal", yield* store.renew(leaseOf(id, "b"), 60_000), true)
  }),
  check("a renewed lease outlasts its first term", function* (store, id) {
    yield* store.acquire(leaseOf(id, "a"), 1, 1000)
    same("renewed", yield* store.renew(leaseOf(id, "a"), 60_000), true)
    yield* Effect.sleep(1100)
    same("held", yield* store.acquire(leaseOf(id, "b"), 1, 1000), { held: 1 })
  }),
  check("an entry keeps its text, expires, and is not overwritten from an older read", function* (store, id) {
    same("missing", yield* store.readEntry(id), { version: 0 })
    yield* store.writeEntry(id, " é\n1 ", 60_000, 0)
    const read = yield* store.readEntry(id)
    same("value", read.value, " é\n1 ")
    same("removal", yield* store.writeEntry(id, undefined, 60_000, Infinity), true)
    same("stale write", yield* store.writeEntry(id, "old", 60_000, read.version), false)
    const removed = yield* store.readEntry(id)
    same("removed", removed.value, undefined)
    same("fresh write", yield* store.writeEntry(id, "new", 30, removed.version), true)
    yield* Effect.sleep(60)
    same("expired", (yield* store.readEntry(id)).value, undefined)
  }),
  check("of concurrent writes to a circuit one wins, and the others learn its value", function* (store, id) {
    const replies = yield* together(5, (index) => store.writeCircuit(id, `v${index}`, 60_000, 0))
    same("written", replies.filter(({ written }) => written).length, 1)
    same("values", new Set(replies.map(({ value, version }) => `${version} ${value}`)).size, 1)
  }),
  check("a watcher hears the circuits there are, then each change", function* (store, id) {
    const first = yield* store.writeCircuit({ ...id, key: "é {x}" }, "one", 60_000, 0)
    const heard: Array<CircuitUpdate["circuits"][number]> = []
    const [started, changed] = [Deferred.makeUnsafe<void>(), Deferred.makeUnsafe<void>()]
    const stop = store.watchCircuits(id.name, (update) => {
      if ("circuits" in update) heard.push(...update.circuits)
      Deferred.doneUnsafe(started, Effect.void)
      if (heard.length > 1) Deferred.doneUnsafe(changed, Effect.void)
    })
    yield* Deferred.await(started).pipe(
      Effect.andThen(store.writeCircuit({ ...id, key: "é {x}" }, "two", 60_000, first.version)),
      Effect.andThen(Deferred.await(changed)),
      Effect.timeoutOption("5 seconds"),
      Effect.ensuring(Effect.sync(stop))
    )
    same(
      "heard",
      heard.map(({ key, value }) => [key, value]),
      [
        ["é {x}", "one"],
        ["é {x}", "two"]
      ]
    )
  })
]
