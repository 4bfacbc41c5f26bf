import * as Effect from "effect/Effect"
import { between, check, type ConformanceCase, leaseOf, same, together } from "./check.ts"

export const leaseCases: ReadonlyArray<ConformanceCase> = [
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
  check("a renewed lease lapses too", function* (store, id) {
    yield* store.acquire(leaseOf(id, "a"), 1, 60_000)
    yield* store.renew(leaseOf(id, "a"), 30)
    yield* Effect.sleep(60)
    same("held", (yield* store.acquire(leaseOf(id, ""), 0, 1)).held, 0)
  }),
  check("a limit of zero counts the leases and takes none, and a stranger renews none", function* (store, id) {
    yield* store.acquire(leaseOf(id, "a"), 2, 60_000)
    same("renewed", yield* store.renew(leaseOf(id, "stranger"), 60_000), false)
    same("counted", yield* store.acquire(leaseOf(id, ""), 0, 1), { held: 1 })
  })
]
