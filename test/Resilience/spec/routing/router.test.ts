/** Which keys are ejected, how they come back, and who is told. */
import { describe, expect, it } from "@effect/vitest"
import { Effect, Random, Stream } from "effect"
import { Resilience } from "../../../../src/index.ts"
import { advance, after, boom, failing, never, ok, start, times, virtualTime, watch } from "../../../support/index.ts"
import { scenario } from "../../../support/scenario.ts"
import { atOnce, busy, fleet } from "./support.ts"

const timed = { retry: atOnce, timeout: 50 }
const balanced = { retry: atOnce, balance: true }
const changesIn = (events) =>
  events.filter(({ _tag }) => _tag.startsWith("Key")).map(({ key, reason = "restored" }) => `${key} ${reason}`)
const seeded = (calls) => Random.withSeed(calls, 1)
const only = (key) => ({ keys: [key] })

describe("a key is ejected", () => {
  for (const [name, spec] of Object.entries({ "time out": timed, "lose to a hedge": { hedge: { delay: 50 } } })) {
    scenario(`once five tries in a row ${name}`, function* (events) {
      const { calls, sent } = fleet(spec, { a: Effect.never })
      expect(yield* calls(8, 100)).toEqual(Array(8).fill("b"))
      expect([sent.filter(([key]) => key === "a").length, changesIn(events)]).toEqual([5, ["a unanswered"]])
    })
  }

  for (const [reason, a] of Object.entries({ failing, slow: after(100) })) {
    scenario(`as ${reason}, but only with balance`, function* (events) {
      yield* fleet({ retry: atOnce }, { a }).calls(50, 100)
      expect(changesIn(events)).toEqual([])
      yield* seeded(fleet(balanced, { a, b: after(20) }).calls(100, 100))
      expect(changesIn(events)).toEqual([`a ${reason}`])
    })
  }

  const chooses = (chosen) => (outcome) => outcome === chosen
  const judges: Array<[string, object, any, boolean]> = [
    ["an error that `when` leaves out", { retry: { when: () => false } }, failing, false],
    ["a result that the retry chooses", { retry: { ...atOnce, whenResult: chooses("ok") } }, ok, true],
    ["a result that the hedge chooses", { hedge: { delay: 50, whenResult: chooses("ok") } }, ok, true],
    [
      "an error that only the breaker chooses",
      { retry: { when: () => false }, circuitBreaker: { when: chooses(boom), minimumCalls: 100 } },
      failing,
      true
    ],
    [
      "an error that the retry chooses later",
      { retry: { ...atOnce, when: () => after(5, Effect.succeed(true)) } },
      failing,
      true
    ]
  ]
  for (const [name, spec, a, isEjected] of judges) {
    scenario(`${isEjected ? "for" : "not for"} ${name}`, function* (events) {
      yield* seeded(fleet({ ...spec, balance: true }, { a }).calls(30, 10))
      expect(changesIn(events)).toEqual(isEjected ? ["a failing"] : [])
    })
  }

  for (const [name, spec] of Object.entries({ without: {}, with: { hedge: { delay: 500 } } })) {
    scenario(`and that is reported, if the retry's predicate answers later, ${name} a hedge`, function* (events) {
      const retry = { ...atOnce, whenResult: () => after(5, Effect.succeed(false)) }
      yield* seeded(fleet({ ...spec, retry, balance: true }, { a: after(100), b: after(20) }).calls(100, 100))
      expect(changesIn(events)).toEqual(["a slow"])
    })
  }

  scenario("not for failures or timeouts that all keys share", function* (events) {
    const keys = ["a", "b", "c", "d", "e"]
    const all = (effect) => Object.fromEntries(keys.map((key) => [key, effect]))
    yield* fleet(timed, all(Effect.never), keys.slice(0, 2)).calls(30, 200)
    yield* seeded(fleet(balanced, all(failing), keys).calls(100, 10))
    expect(changesIn(events)).toEqual([])
  })

  scenario("not for losing as a hedge, for its caller's leaving, or for our own refusals", function* (events) {
    yield* fleet({ hedge: { delay: 10 } }, { a: after(30), b: Effect.never }).calls(20, 50)
    const { call } = fleet({}, { a: Effect.never })
    yield* start(times(20, Effect.timeout(call(), 10)))
    yield* advance(200)
    yield* seeded(fleet({ ...balanced, bulkhead: { concurrency: 1 } }, { a: Effect.never }).calls(100))
    expect(changesIn(events)).toEqual([])
  })

  scenario("not for the time that its tries wait in our own queue", function* (events) {
    const spec = { hedge: { delay: 10 }, bulkhead: { concurrency: 1, queue: 50 } }
    const { call, calls } = fleet(spec, { a: Effect.never })
    yield* start(call(only("a")))
    expect([yield* calls(20, 20), changesIn(events)]).toEqual([Array(20).fill("b"), []])
  })

  scenario("by a stream's time to its first item, and not by its length", function* (events) {
    const { policy } = fleet(balanced)
    const items = (...delays) =>
      Stream.mapEffect(Stream.fromIterable(delays), (millis) => after(millis)).pipe(Stream.rechunk(1))
    for (const a of [items(20, 90), items(110)]) {
      const source = Stream.unwrap(Effect.map(Resilience.key, (key) => (key === "a" ? a : items(20))))
      expect(changesIn(events)).toEqual([])
      yield* start(seeded(times(300, Stream.runDrain(Resilience.stream(source, policy, { keys: ["a", "b"] }) as any))))
      yield* advance(40_000)
    }
    expect(changesIn(events)).toEqual(["a slow"])
  })
})

describe("an ejected key", () => {
  /** Its first key was ejected at 450 ms. */
  const withEjected = Effect.fnUntraced(function* (spec: object = timed) {
    const made = fleet(spec, { a: Effect.never })
    yield* made.calls(5, 100)
    yield* advance(50)
    made.sent.length = 0
    return made
  })

  scenario("gets one trial after 6 and 12 s, and then every 24 s", function* () {
    const { calls, sent } = yield* withEjected()
    yield* calls(700, 100)
    expect(sent.filter(([key]) => key === "a")).toEqual(["a@6450", "a@18450", "a@42450", "a@66450"])
  })

  scenario("is brought back by a trial that is served", function* (events) {
    const { calls, replicas } = yield* withEjected()
    replicas.a = undefined
    expect(yield* calls(4, 3000)).toEqual(["b", "b", "a", "a"])
    expect(changesIn(events)).toEqual(["a unanswered", "a restored"])
  })

  scenario("is brought back by a trial that is answered with an error that is no failure", function* (events) {
    const { calls, replicas } = yield* withEjected({ ...timed, retry: { ...atOnce, when: (error) => error !== boom } })
    replicas.a = failing
    yield* calls(4, 3000)
    expect(changesIn(events)).toEqual(["a unanswered", "a restored"])
  })

  scenario("that was the slow one of two is back within 30 s, at one call a second", function* (events) {
    const { calls, replicas } = fleet(balanced, { a: after(500), b: after(20) })
    yield* calls(3, 1000, only("a"))
    yield* calls(3, 1000, only("b"))
    // A key is judged only by a call that has others, and a Retry-After makes that call go to this one.
    replicas.b = busy(500)
    yield* calls(1, 0, only("b"))
    replicas.b = after(20)
    yield* calls(1, 1000)
    replicas.a = after(20)
    yield* seeded(calls(30, 1000))
    expect(changesIn(events)).toEqual(["a slow", "a restored"])
  })

  scenario("still comes before a key that the call has tried", function* () {
    const { calls, replicas } = yield* withEjected()
    Object.assign(replicas, { a: undefined, b: failing })
    expect(yield* calls(1)).toEqual(["a"])
  })

  scenario("that no call needs is let back 24 s after its trial was due", function* (events) {
    const { calls, replicas, sent } = fleet(timed, { a: failing, b: Effect.never }, ["a", "b", "c"])
    yield* calls(5, 100)
    replicas.a = undefined
    // It was ejected at 450 ms, so its trial is due at 6450.
    yield* advance(30_449 - 500)
    sent.length = 0
    yield* calls(1, 1)
    expect(changesIn(events)).toEqual(["b unanswered"])
    yield* calls(1)
    expect(changesIn(events)).toEqual(["b unanswered", "b restored"])
    expect(sent).toEqual(["a@30449", "a@30450"])
  })

  it("shows in health and in events, until it is back", async () => {
    const [time, events] = [await virtualTime(), [] as Array<any>]
    const client = Resilience.toPromise(
      { ...timed, name: "search" },
      { layer: time.layer, onEvent: (event) => void events.push(event) }
    )
    for (let count = 0; count < 5; count++) {
      watch(client.execute(({ key }) => (key === "a" ? never() : key), { keys: ["a", "b"] }))
      await time.advance(50)
    }
    await time.advance(500)
    const ejectedKeys = [{ key: "a", reason: "unanswered", trialInMs: 5500 }]
    expect(await client.health()).toMatchObject({
      status: "degraded",
      policies: [{ stages: { balance: { ejected: 1, ejectedKeys } } }]
    })
    await time.advance(5500)
    expect(await client.execute(({ key }) => key, { keys: ["a", "b"] })).toBe("a")
    expect(await client.health()).toMatchObject({ status: "ok", policies: [{ stages: { balance: { ejected: 0 } } }] })
    expect(events.filter(({ _tag }) => _tag.startsWith("Key"))).toMatchObject([
      { _tag: "KeyEjected", name: "search", key: "a", reason: "unanswered" },
      { _tag: "KeyRestored", name: "search", key: "a" }
    ])
  })
})
