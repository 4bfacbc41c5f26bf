import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import type { CircuitUpdate } from "../../Store/index.ts"
import { between, check, type ConformanceCase, same, together } from "./check.ts"

export const entryCases: ReadonlyArray<ConformanceCase> = [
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
  }),
  check("an entry's version rises with each write, also after it has expired", function* (store, id) {
    yield* store.writeEntry(id, "one", 60_000, 0)
    const { version } = yield* store.readEntry(id)
    yield* store.writeEntry(id, "two", 30, version)
    yield* Effect.sleep(60)
    yield* store.writeEntry(id, "three", 60_000, 0)
    between("version", (yield* store.readEntry(id)).version, version, Infinity)
  }),
  check("a watcher that has stopped hears no more", function* (store, id) {
    let heard = 0
    store.watchCircuits(id.name, (update) => void (heard += "circuits" in update ? update.circuits.length : 0))()
    yield* store.writeCircuit(id, "one", 60_000, 0)
    yield* Effect.sleep(400)
    same("heard", heard, 0)
  }),
  check("a circuit expires", function* (store, id) {
    yield* store.writeCircuit(id, "one", 30, 0)
    yield* Effect.sleep(60)
    same("written", (yield* store.writeCircuit(id, "two", 60_000, 0)).written, true)
  })
]
