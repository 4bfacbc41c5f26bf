/** How long rows last, on a SQLite whose clock the test sets. */
import { DatabaseSync } from "node:sqlite"
import { expect, it } from "@effect/vitest"
import { Context, Effect, Layer } from "effect"
import { onTestFinished, vi } from "vitest"
import { Store } from "../../../src/index.ts"
import { SqlStoreLayer } from "../../../src/Store/Sql/index.ts"
import { eventually } from "../../support/index.ts"

const [MINUTE, HOUR] = [60_000, 3_600_000]
const id = { name: "p", key: "k" }
const lock = (holder, key = "k") => ({ stage: "lock", name: "p", key, holder }) as const
const hourly = [{ algorithm: "token-bucket", limit: 5, per: HOUR, burst: 5 }] as const

const open = Effect.gen(function* () {
  const client = new DatabaseSync(":memory:")
  let elapsed = 0
  client.function("julianday", { varargs: true }, () => 2_460_000.5 + elapsed / 86_400_000)
  const clock = vi.spyOn(performance, "now").mockImplementation(() => elapsed)
  onTestFinished(() => clock.mockRestore())
  const store = Context.get(yield* Layer.build(SqlStoreLayer({ client })), Store)
  const touch = store.writeEntry({ name: "other", key: "" }, "", 1, Infinity)
  return {
    client,
    store,
    /** Lets time pass, and then writes, since only a write sweeps. */
    pass: (millis) => Effect.suspend(() => ((elapsed += millis), touch)),
    rows: () => client.prepare("SELECT id, keep_until FROM resilience_state_v1 WHERE id NOT LIKE '%other%'").all()
  }
})

it.effect("the sweep spares a lock for as long as it is renewed", () =>
  Effect.gen(function* () {
    const { pass, store } = yield* open
    yield* store.acquire(lock("holder"), 1, 20 * MINUTE)
    for (let round = 0; round < 12; round++) {
      yield* pass(15 * MINUTE)
      expect(yield* store.renew(lock("holder"), 20 * MINUTE)).toBe(true)
    }
    expect(yield* store.acquire(lock("rival"), 1, MINUTE)).toEqual({ fencingToken: undefined, held: 1 })
  })
)

it.effect.each([5000, HOUR])("a row outlasts its entry of %i ms by little", (keepMs) =>
  Effect.gen(function* () {
    const { pass, rows, store } = yield* open
    yield* pass(0)
    yield* pass(11_000 - Math.min(keepMs, 10_000))
    yield* store.writeEntry(id, "value", keepMs, 0)
    yield* pass(keepMs - 1)
    expect((yield* store.readEntry(id)).value).toBe("value")
    yield* pass(1)
    expect(yield* store.readEntry(id)).toEqual({ version: 0, value: undefined })
    yield* pass(keepMs / 5 + 11_000)
    expect(rows()).toEqual([])
  })
)

it.effect("takes in quick succession leave the indexed expiry alone", () =>
  Effect.gen(function* () {
    const { pass, rows, store } = yield* open
    yield* store.quota(id, hourly, { _tag: "Take", cost: 4 })
    const before = rows()
    yield* pass(5000)
    yield* store.quota(id, hourly, { _tag: "Take", cost: 0.1 })
    expect(rows()).toEqual(before)
  })
)

it.effect("expired rows are swept after 10 s, or sooner if many new ones come", () =>
  Effect.gen(function* () {
    const { pass, rows, store } = yield* open
    const fill = (count) =>
      Effect.forEach(Array(count).keys(), (key) => store.writeEntry({ name: "p", key: `${key}` }, "", 1, Infinity), {
        concurrency: "unbounded"
      })
    yield* pass(0)
    for (let round = 0; round < 3; round++) yield* fill(100)
    yield* pass(5000)
    expect(rows()).toHaveLength(100)
    yield* pass(5001)
    expect(rows()).toHaveLength(0)
    yield* fill(250)
    yield* pass(2000)
    expect(rows()).toHaveLength(0)
  })
)

it.effect("fencing tokens rise within one millisecond, when the clock is set back, and past a swept row", () =>
  Effect.gen(function* () {
    const { pass, rows, store } = yield* open
    const tokens: Array<number> = []
    for (const gap of [0, 0, 5 * MINUTE, -6 * MINUTE, HOUR]) {
      yield* pass(gap)
      expect(rows()).toHaveLength(tokens.length === 0 || gap === HOUR ? 0 : 1)
      tokens.push((yield* store.acquire(lock("holder"), 1, 1000)).fencingToken!)
      yield* store.release(lock("holder"))
    }
    expect(tokens).toEqual([...new Set(tokens)].sort((a, b) => a - b))
  })
)

it.effect("a row that cannot be read counts as empty", () =>
  Effect.gen(function* () {
    const { client, store } = yield* open
    yield* store.quota(id, hourly, { _tag: "Take", cost: 5 })
    client.exec("UPDATE resilience_state_v1 SET state = '{ broken'")
    expect((yield* store.quota(id, hourly, { _tag: "Take", cost: 1 })).limits[0]!.used).toBe(1)
  })
)

it.effect("row ids are as documented, and a long key becomes a digest", () =>
  Effect.gen(function* () {
    const { rows, store } = yield* open
    yield* store.writeEntry(id, "", HOUR, 0)
    yield* store.writeCircuit(id, "", HOUR, 0)
    yield* store.quota(id, hourly, { _tag: "Take", cost: 1 })
    for (const key of ["a".repeat(200), "a".repeat(201), "é".repeat(200)]) yield* store.acquire(lock("h", key), 1, HOUR)
    expect(
      rows()
        .map((row) => (row.id as string).replace(/#.{8,64}$/, "#"))
        .sort()
    ).toEqual(["cache:p:k", "circuit:p:k", "lock:p:#", "lock:p:#", `lock:p:${"a".repeat(200)}`, "quota:p:k"])
  })
)

it.effect("a watcher hears only of its own policy's circuits", () =>
  Effect.gen(function* () {
    const { store } = yield* open
    const heard = { p: new Set<string>(), q: new Set<string>() }
    for (const [name, keys] of Object.entries(heard)) {
      onTestFinished(store.watchCircuits(name, (update: any) => update.circuits?.forEach(({ key }) => keys.add(key))))
    }
    for (const name of ["p", "q"]) yield* store.writeCircuit({ name, key: `of ${name}` }, "", HOUR, 0)
    yield* Effect.promise(() => eventually(() => expect([heard.p.size, heard.q.size]).not.toContain(0)))
    expect([[...heard.p], [...heard.q]]).toEqual([["of p"], ["of q"]])
  })
)
