import { check, type ConformanceCase, HOUR, leaseOf, rule, same, take } from "./check.ts"
import { entryCases } from "./entries.ts"
import { leaseCases } from "./leases.ts"
import { quotaCases } from "./quotas.ts"
import { turnCases } from "./turns.ts"

export type { ConformanceCase }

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
  ...quotaCases,
  ...leaseCases,
  ...entryCases,
  ...turnCases,
  check("different ids never share state, whatever text they hold", function* (store, id) {
    let holders = 0
    for (const [name, key] of awkwardIds) {
      const own = { name: id.name + name, key }
      same(
        `quota of ${JSON.stringify(own)}`,
        (yield* store.quota(own, [rule("fixed-window", 1, HOUR)], take)).waitMs,
        0
      )
      same("lock", (yield* store.acquire(leaseOf(own, `holder ${++holders}`), 2, 60_000)).held, 1)
      same("permit", (yield* store.acquire({ ...leaseOf(own, "b"), stage: "bulkhead" }, 2, 60_000)).held, 1)
      same("entry", yield* store.writeEntry(own, "x", 60_000, 0), true)
      same("circuit", (yield* store.writeCircuit(own, "x", 60_000, 0)).written, true)
    }
  })
]
