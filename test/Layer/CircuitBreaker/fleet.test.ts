/** Shared circuits in processes whose store is slow to tell, fails, or keeps another time. */
import { expect, it } from "@effect/vitest"
import { Effect, Exit, Fiber, Scope } from "effect"
import { CircuitBreaker, Store, StoreError } from "../../../src/index.ts"
import { newStore } from "../../Store/support.ts"
import { advance, after, failing, listening, ok, outcome, peek, settle, start, tags } from "../../support/index.ts"

const down = new StoreError({ reason: "unavailable", message: "down" })
const AHEAD_MS = 3_600_000

/** `join` makes a process. Its `line` can cut it off from writing or from hearing. The store's clock is an hour ahead. */
const scenario = (name, options, body) =>
  it.effect(
    name,
    () =>
      listening(function* (events) {
        yield* advance(1000)
        const store = yield* newStore
        const ahead = (reply) => ({ ...reply, now: reply.now + AHEAD_MS })
        const join = Effect.gen(function* () {
          const line: any = { writes: 0, isDown: false, isDeaf: false, watchers: 0 }
          const own: any = {
            ...store,
            writeCircuit: (...args: Parameters<typeof store.writeCircuit>) =>
              Effect.suspend(
                () => (
                  line.writes++,
                  line.isDown ? Effect.fail(down) : (line.reply ?? Effect.map(store.writeCircuit(...args), ahead))
                )
              ),
            watchCircuits: (policy, listener) => {
              line.watchers++
              line.tell = listener
              const stop = store.watchCircuits(policy, (update) => line.isDeaf || listener(ahead(update)))
              return () => (line.watchers--, stop())
            }
          }
          const settings = { consecutiveFailures: 1, openFor: 5000, shared: true, ...options }
          const breaker = yield* Effect.provideService(CircuitBreaker.make(settings), Store, own)
          const call = (work) => Effect.tap(outcome(breaker.protect(work)), () => settle)
          return { ...breaker, line, call, tag: Effect.map(breaker.state(), ({ _tag }) => _tag) }
        })
        yield* body(yield* join, yield* join, events)
      }) as Effect.Effect<void>
  )

scenario("a wait means the same in each process", {}, function* (a, b) {
  yield* a.call(failing)
  yield* advance(2000)
  expect(yield* b.state()).toMatchObject({ _tag: "Open", reason: "consecutiveFailures", retryAfterMs: 3000 })
  yield* a.open({ openFor: Infinity })
  expect((yield* b.state()).retryAfterMs).toBe(Infinity)
})

scenario(
  "a trip that the store missed is shared on its return, for the time that is left",
  {},
  function* (a, b, events) {
    a.line.isDown = true
    yield* a.call(failing)
    for (let count = 0; count < 3; count++) a.line.tell(down)
    yield* advance(2000)
    expect(yield* b.tag).toBe("Closed")
    a.line.isDown = false
    a.line.tell({ now: 3000 + AHEAD_MS, circuits: [] })
    yield* settle
    expect(yield* b.state()).toMatchObject({ _tag: "Open", retryAfterMs: 3000 })
    expect(tags(events, /Store/)).toEqual(["StoreFailed", "StoreRecovered"])
  }
)

scenario("but not once the circuit has closed again", {}, function* (a, b) {
  a.line.isDown = true
  yield* a.call(failing)
  yield* advance(5000)
  yield* a.call(ok)
  Object.assign(a.line, { isDown: false, writes: 0 }).tell({ now: 6000 + AHEAD_MS, circuits: [] })
  yield* settle
  expect([a.line.writes, yield* b.tag]).toEqual([0, "Closed"])
})

scenario("a process that has missed a change writes on top of it", {}, function* (a, b) {
  yield* a.state()
  a.line.isDeaf = true
  yield* b.open({ openFor: 1000 })
  yield* a.open({ openFor: 9000 })
  expect([a.line.writes, (yield* b.state()).retryAfterMs]).toEqual([2, 9000])
})

scenario("a write that always loses gives up after 50 tries", {}, function* (a) {
  a.line.reply = Effect.succeed({ written: false, now: 0, version: 0, value: undefined })
  expect([((yield* Effect.flip(a.open())) as Error).message, a.line.writes]).toEqual([
    expect.stringMatching(/kept changing/),
    50
  ])
})

scenario("calls wait for the first read, or until sharing is switched off", {}, function* (a) {
  a.line.isDeaf = true
  const call = yield* start(a.protect(ok))
  yield* settle
  expect([peek(call), a.line.watchers]).toEqual(["pending", 1])
  yield* a.reconfigure({ openFor: 1 })
  expect(a.line.watchers).toBe(1)
  yield* a.reconfigure({ shared: false })
  yield* settle
  expect([peek(call), a.line.watchers]).toEqual(["ok", 0])
})

scenario("a slow probe keeps its slot, and one that is given up frees it at once", {}, function* (a, b) {
  yield* a.call(failing)
  yield* advance(5000)
  const probe = yield* start(a.protect(Effect.never))
  yield* advance(20_000)
  b.line.writes = 0
  expect([yield* b.call(ok), b.line.writes]).toEqual(["CircuitOpenError:half-open", 0])
  yield* Fiber.interrupt(probe)
  yield* settle
  expect([yield* b.call(ok), yield* a.tag]).toEqual(["ok", "Closed"])
  a.line.writes = 0
  yield* advance(20_000)
  expect(a.line.writes).toBe(0)
})

scenario("a process probes by itself if it cannot ask for a slot", {}, function* (a) {
  yield* a.call(failing)
  yield* advance(5000)
  a.line.isDown = true
  expect([yield* a.call(ok), yield* a.tag]).toEqual(["ok", "Closed"])
})

for (const [quorum, first] of [
  [1, "ok"],
  [2, "CircuitOpenError:half-open"]
]) {
  scenario(
    `with a quorum of ${quorum}, the call after its own failed probe gets ${first}`,
    { quorum },
    function* (a, b) {
      for (const each of [a, b]) yield* each.call(failing)
      yield* advance(5000)
      yield* a.call(failing)
      yield* advance(5999)
      expect(yield* a.call(ok)).toBe(first)
      yield* advance(1)
      expect(yield* a.call(ok)).toBe("ok")
    }
  )
}

scenario("an isolation lasts while its holder renews it, and 3 s past its death", {}, function* (a, b) {
  const scope = yield* Scope.make()
  yield* Scope.provide(a.isolate(), scope)
  yield* advance(10_000)
  expect(yield* b.tag).toBe("Isolated")
  yield* Scope.close(scope, Exit.void)
  yield* advance(1500)
  expect(yield* b.tag).toBe("Closed")
  yield* a.isolate()
  a.line.isDown = true
  yield* advance(3000)
  expect(yield* b.tag).toBe("Closed")
})

scenario(
  "a reset elsewhere clears a closed circuit's counts, and starts no ramp",
  { consecutiveFailures: 2, rampUp: 9000 },
  function* (a, b) {
    yield* a.call(failing)
    yield* start(a.protect(after(10, failing)))
    yield* b.reset()
    yield* advance(10)
    expect(yield* a.state()).toMatchObject({ _tag: "Closed", recovering: false, failures: 0 })
  }
)
