/** Which key a try gets. */
import { describe, expect, it } from "@effect/vitest"
import { vi } from "vitest"
import { Effect, Fiber, Layer, Random, Scheduler, Stream } from "effect"
import { InvalidOptionsError, MemoryStoreLayer, Resilience } from "../../../../src/index.ts"
import { KeyRecord } from "../../../../src/Resilience/spec/routing/rules.ts"
import {
  advance,
  after,
  boom,
  caught,
  failing,
  outcome,
  start,
  tags,
  tally,
  virtualTime,
  watch
} from "../../../support/index.ts"
import { scenario } from "../../../support/scenario.ts"
import { atOnce, busy, fleet } from "./support.ts"

const ABC = ["a", "b", "c"]
const breaker = { consecutiveFailures: 1, openFor: 1000 }
const noBudget = { minimum: 0, ratio: 0.01 }
const constant = (delay) => ({ type: "constant", delay })

describe("order", () => {
  scenario("tries go round the keys, and each call starts with the first", function* () {
    const { calls, sent } = fleet({ retry: { ...atOnce, retries: 4 } }, { a: failing, b: failing, c: failing }, ABC)
    expect(yield* calls(2)).toEqual(["boom", "boom"])
    expect(sent.map(([key]) => key).join("")).toBe("abcababcab")
  })

  scenario("a retry and a hedge go round them together", function* () {
    const { calls, sent } = fleet({ retry: atOnce, hedge: { delay: 50 } }, { a: failing, b: failing }, ABC)
    expect([yield* calls(1), sent]).toEqual([["c"], ["a@0", "b@0", "c@0"]])
  })

  scenario("with neither, the call that meets a bad key fails, and later ones avoid it", function* () {
    expect(yield* fleet({ circuitBreaker: breaker }, { a: failing }).calls(3)).toEqual(["boom", "b", "b"])
  })

  it("a key that is listed twice is refused", () => {
    const { call } = fleet({ retry: atOnce }, {}, ["a", "b", "a"])
    expect(call).toThrow(InvalidOptionsError)
    expect(call).toThrow("expected an array of one or more different strings")
  })

  scenario("a call's own timeout applies to each key's try", function* () {
    const { calls, sent } = fleet({ retry: atOnce }, { a: Effect.never })
    expect([yield* calls(1, 30, { timeout: 30 }), sent]).toEqual([["b"], ["a@0", "b@30"]])
  })
})

describe("Retry-After", () => {
  scenario("holds no try on another key, and keeps every call away until it has passed", function* () {
    const { calls, sent } = fleet({ retry: atOnce }, { a: busy(1000) })
    expect(yield* calls(3, 500)).toEqual(["b", "b", "b"])
    expect(sent).toEqual(["a@0", "b@0", "b@500", "a@1000", "b@1000"])
  })

  scenario("ends no call that has another key, however long it is", function* () {
    expect(yield* fleet({ retry: atOnce }, { a: busy(3_600_000) }).calls(1)).toEqual(["b"])
    expect(yield* fleet({ hedge: { delay: 50 } }, { a: busy(3_600_000) }).calls(1)).toEqual(["b"])
  })

  scenario("from every key is waited out on the key with the shorter wait", function* () {
    const { calls, sent } = fleet({ retry: { ...atOnce, retries: 2 } }, { a: busy(900), b: busy(300) })
    yield* calls(1, 1000)
    expect(sent).toEqual(["a@0", "b@0", "b@300"])
  })

  scenario("to other calls does not hold a first try", function* () {
    const { calls, sent } = fleet({}, { a: busy(900), b: busy(300) })
    yield* calls(3, 10)
    expect(sent).toEqual(["a@0", "b@10", "b@20"])
  })

  scenario("puts a key behind one that the call has tried", function* () {
    const { calls, sent } = fleet({ retry: atOnce }, { a: busy(900), b: failing })
    yield* calls(1)
    expect(sent).toEqual(["a@0", "b@0", "b@0", "b@0"])
  })

  scenario("still holds if the other key goes bad during the backoff", function* () {
    const { calls, sent } = fleet({ retry: { retries: 1, backoff: constant(100) } }, { a: busy(1000), b: busy(5000) })
    yield* calls(1, 50)
    yield* calls(1, 900, { keys: ["b"] })
    expect(sent.filter(([key]) => key === "a")).toEqual(["a@0"])
  })

  scenario("from every key ends the hedging", function* () {
    const { calls, sent } = fleet({ hedge: { delay: 50, hedges: 5, budget: false } }, { a: busy(900), b: busy(300) })
    expect([yield* calls(1, 1000), sent]).toEqual([["busy"], ["a@0", "b@0"]])
  })

  scenario("is read from a result by the spec's own function", function* () {
    const retry = { ...atOnce, whenResult: (result) => result === 429, retryAfter: () => "1s" }
    const { calls, sent } = fleet({ retry }, { a: Effect.succeed(429) })
    yield* calls(2, 500)
    expect(sent).toEqual(["a@0", "b@0", "b@500"])
  })
})

describe("a key's own stages", () => {
  scenario("an open circuit is passed over, and gets one probe while other calls go elsewhere", function* (events) {
    const { calls, replicas } = fleet({ retry: atOnce, circuitBreaker: breaker }, { a: failing })
    expect(yield* calls(2, 500)).toEqual(["b", "b"])
    replicas.a = after(25, Effect.succeed("a"))
    expect(yield* calls(3, 10)).toEqual(["pending", "b", "b"])
    expect(yield* calls(1, 25)).toEqual(["a"])
    const changes = events.filter(({ _tag }) => /Circuit|Rejected/.test(_tag)).map(({ _tag, key }) => `${_tag} ${key}`)
    expect(changes).toEqual(["CircuitOpened a", "CircuitHalfOpened a", "CircuitClosed a"])
  })

  scenario("an open circuit comes after a Retry-After", function* () {
    const { calls, sent } = fleet(
      { circuitBreaker: { ...breaker, when: (error) => error === boom } },
      { a: failing, b: busy(5000) }
    )
    yield* calls(3)
    expect(sent).toEqual(["a@0", "b@0", "b@0"])
  })

  scenario("a circuit that only observes bars nothing", function* () {
    const { calls } = fleet({ circuitBreaker: { ...breaker, mode: "observe" } }, { a: failing })
    expect(yield* calls(2)).toEqual(["boom", "boom"])
  })

  scenario("with every circuit open, a call fails at once", function* () {
    const { calls } = fleet({ retry: { backoff: constant(100) }, circuitBreaker: breaker }, { a: failing, b: failing })
    expect(yield* calls(1, 100)).toEqual(["CircuitOpenError:open"])
    expect(yield* calls(1)).toEqual(["CircuitOpenError:open"])
  })

  scenario("each key has its own quota, and a spent one is passed over", function* (events) {
    const { calls } = fleet({ rateLimit: { limit: 2, per: 1000, maxWait: 0 } })
    expect(yield* calls(4)).toEqual(["a", "a", "b", "b"])
    expect(tags(events, /Rejected/)).toEqual([])
    expect(yield* calls(1)).toEqual([expect.stringMatching(/^RateLimitError/)])
  })

  it.each([false, true])("a paused limiter is passed over; shared: %s", async (shared) => {
    const time = await virtualTime()
    const layer = Layer.provideMerge(MemoryStoreLayer, time.layer)
    const client = Resilience.toPromise({ rateLimit: { limit: 100, per: 1000, maxWait: "1 min", shared } }, { layer })
    const call = () => watch(client.execute(({ key }) => key, { keys: ["a", "b"] }))
    await client.rateLimiter.pause(1000, { key: "a" })
    const during = call()
    await time.advance(1000)
    const later = call()
    await time.advance(1)
    expect([during.value, later.value]).toEqual(["b", "a"])
  })

  scenario("a refusal moves a retry to an untried key whatever `when` says, and no further", function* (events) {
    const spec = { retry: { ...atOnce, when: () => false }, bulkhead: { concurrency: 1, queue: 0 } }
    const { calls, sent } = fleet(spec, { a: Effect.never, b: Effect.never })
    expect(yield* calls(3)).toEqual(["pending", "pending", "BulkheadFullError:full"])
    expect(sent).toEqual(["a@0", "b@0"])
    expect(events.filter(({ _tag }) => _tag === "Rejected").map(({ key }) => key)).toEqual(["a", "a", "b"])
  })

  scenario("a refusal that the try itself passes on is for `when` to judge", function* () {
    const inner: any = Resilience.standard({ circuitBreaker: breaker })
    yield* outcome(inner(failing))
    const { calls } = fleet({ retry: { ...atOnce, when: () => false } }, { a: inner(failing) })
    expect(yield* calls(1)).toEqual(["CircuitOpenError:open"])
  })

  scenario("a hedge leaves a try that waits in its key's queue", function* () {
    const { call, calls } = fleet({ hedge: { delay: 50 }, bulkhead: { concurrency: 1, queue: 5 } }, { a: Effect.never })
    yield* start(call({ keys: ["a"] }))
    expect(yield* calls(1, 50)).toEqual(["b"])
  })
})

describe("budgets", () => {
  scenario("a hedge spends none on an untried key, and needs it for a tried one", function* () {
    const hedge = { delay: 50, hedges: 3, budget: noBudget }
    const { calls, sent } = fleet({ hedge }, { a: Effect.never, b: Effect.never })
    yield* calls(1, 1000)
    expect(sent).toEqual(["a@0", "b@50"])
  })

  scenario("a retry on an untried key waits for its backoff, and needs its budget", function* () {
    const { calls, sent } = fleet({ retry: { backoff: constant(70) } }, { a: failing })
    expect([yield* calls(1, 70), sent]).toEqual([["b"], ["a@0", "b@70"]])
    expect(yield* fleet({ retry: { ...atOnce, budget: noBudget } }, { a: failing }).calls(1)).toEqual(["boom"])
  })
})

describe("predicates", () => {
  scenario("each is asked once of each outcome", function* () {
    const asked: Array<string> = []
    const judge = (stage) => ({
      when: () => asked.push(`${stage}.when`) > 0,
      whenResult: () => asked.push(`${stage}.whenResult`) < 0
    })
    const spec = {
      retry: { ...atOnce, ...judge("retry") },
      hedge: { delay: 50, ...judge("hedge") },
      circuitBreaker: judge("breaker")
    }
    let tries = 0
    const flaky = Effect.suspend(() => (tries++ === 0 ? failing : Effect.succeed("ok")))
    expect(yield* fleet({ ...spec, balance: true }, { a: flaky, b: flaky }).calls(1)).toEqual(["ok"])
    expect(Object.values(tally(asked))).toEqual([1, 1, 1, 1, 1, 1])
  })

  scenario("a retry's `when` may answer later, and the Retry-After still counts", function* () {
    let asked = 0
    const when = () => (asked++, after(10, Effect.succeed(true)))
    const { calls, sent } = fleet({ retry: { ...atOnce, when } }, { a: busy(1000) })
    yield* calls(2, 100)
    expect([sent, asked]).toEqual([["a@0", "b@10", "b@100"], 1])
  })

  scenario("one that throws is a defect of its call", function* () {
    const when = () => {
      throw new Error("mistake")
    }
    expect(yield* fleet({ retry: { when } }, { a: failing }).calls(1)).toEqual(["defect:mistake"])
  })
})

describe("Resilience.key", () => {
  scenario("is undefined without `keys`", function* () {
    const { policy } = fleet({ retry: true })
    expect([yield* Resilience.key, yield* policy(Resilience.key, { key: "a" })]).toEqual([undefined, undefined])
  })

  scenario("reaches through a retry or a hedge inside the try", function* () {
    const second = Effect.flatMap(Resilience.attempt, (number) => (number === 1 ? failing : Resilience.key))
    for (const inner of [Resilience.retry(atOnce), Resilience.hedge({ delay: 5 })] as Array<any>)
      expect(yield* fleet({}, { a: inner(second) }).calls(1)).toEqual(["a"])
  })

  scenario("is undefined in a nested call that has no `keys`", function* () {
    expect(yield* fleet({}, { a: fleet({ retry: true }).policy(Resilience.key) }).calls(1)).toEqual([undefined])
  })
})

describe("streams", () => {
  const source = (parts) => Stream.unwrap(Effect.map(Resilience.key, (key) => parts[key!]))
  const read = (spec, parts, options = {}) =>
    Stream.runCollect(
      Resilience.stream(source(parts) as any, fleet(spec).policy, { keys: ["a", "b"], ...options }) as any
    )

  scenario("fail over before the first item, and after it only to resume", function* () {
    const [broken, b] = [Stream.concat(Stream.make("a"), Stream.fail(boom)), Stream.make("b")]
    expect(yield* read({ retry: atOnce }, { a: Stream.fail(boom), b })).toEqual(["b"])
    expect(yield* outcome(read({ retry: atOnce }, { a: broken, b }))).toBe("boom")
    expect(yield* read({ retry: atOnce }, { a: broken }, { resume: () => source({ b }) })).toEqual(["a", "b"])
  })

  it("give a Promise client's function its key, and go on past an open circuit", async () => {
    const client = Resilience.toPromise({ retry: atOnce, circuitBreaker: { consecutiveFailures: 1 } })
    const sent: Array<string> = []
    const open = async function* ({ key }) {
      if (sent.push(key) && key === "a") throw boom
      yield key
    }
    const read = () => Array.fromAsync(client.stream(open, { keys: ["a", "b"] }))
    expect([await read(), await read(), sent]).toEqual([["b"], ["b"], ["a", "b", "b"]])
  })
})

describe("balance", () => {
  const spread = (calls) => Effect.map(Random.withSeed(calls, 1), tally)

  scenario("gives a key of half the latency four times the calls", function* () {
    const { calls } = fleet({ balance: true }, { a: after(15, Effect.succeed("a")), b: after(35, Effect.succeed("b")) })
    expect((yield* spread(calls(1000, 40))).a / 1000).toBeCloseTo(0.8, 1)
  })

  scenario("gives a key with a call in flight a quarter, and none that was interrupted counts", function* () {
    const { calls, policy } = fleet({ balance: true })
    const held = yield* start(policy(Effect.never, { keys: ["a"] }))
    expect((yield* spread(calls(1000))).a / 1000).toBeCloseTo(0.2, 1)
    yield* Fiber.interrupt(held)
    expect((yield* spread(calls(1000))).a / 1000).toBeCloseTo(0.5, 1)
  })

  scenario("gives a key no more calls for failing fast", function* () {
    const replicas = { a: failing, b: after(10, Effect.succeed("b")) }
    const { calls } = fleet({ balance: true, retry: { when: () => false } }, replicas)
    expect((yield* spread(calls(1000, 10))).b / 1000).toBeCloseTo(0.5, 1)
  })

  it.effect("counts no try as in flight after an interruption at any step", () =>
    Effect.gen(function* () {
      const spec = {
        balance: true,
        retry: { ...atOnce, retries: 1 },
        hedge: { delay: 5, budget: false },
        bulkhead: { concurrency: 1 },
        timeout: 20
      }
      const starts = vi.spyOn(KeyRecord.prototype, "start")
      const replicas = { a: after(10, failing), b: after(10, failing) }
      const inner = yield* Scheduler.Scheduler
      for (let step = 0, hasFired = true; hasFired; step++) {
        let [steps, victim]: [number, any] = [0, undefined]
        const shouldYield = (fiber) => {
          victim ??= fiber
          if (steps++ !== step) return false
          fiber.currentDispatcher.scheduleTask(() => victim.interruptUnsafe(), 0)
          return true
        }
        const scheduler = {
          executionMode: inner.executionMode,
          makeDispatcher: () => inner.makeDispatcher(),
          shouldYield
        }
        yield* start(Effect.provideService(fleet(spec, replicas).call(), Scheduler.Scheduler, scheduler))
        yield* advance(200)
        hasFired = steps > step
        expect(
          starts.mock.contexts.filter(({ running }: any) => running !== 0),
          `step ${step}`
        ).toEqual([])
      }
      expect(starts).toHaveBeenCalled()
    })
  )
})

describe("bad input", () => {
  it.each([
    [{ keys: [] }, /options\.keys/],
    [{ keys: "a" }, /options\.keys/],
    [{ keys: ["a", {}] }, /options\.keys/],
    [{ keys: ["a", undefined] }, /options\.keys/],
    [{ keys: ["a"], key: "a" }, /options\.key\b/]
  ])("%j is refused", async (options: any, message) => {
    const error = await caught(Resilience.toPromise({ retry: true }).execute(() => "sent", options))
    expect([error instanceof InvalidOptionsError, error.message]).toEqual([true, expect.stringMatching(message)])
  })

  it("`keys` needs a policy that is made from a spec", async () => {
    const error = await caught(Resilience.toPromise(Resilience.retry()).execute(() => "sent", { keys: ["a"] }))
    expect([error instanceof InvalidOptionsError, error.message]).toEqual([true, expect.stringMatching(/from a spec/)])
  })

  it("`balance` is a switch", () => expect(() => Resilience.standard({ balance: "random" } as any)).toThrow(/balance/))

  it("a list that the caller changes later does not change the call", async () => {
    const keys = ["a", "b"]
    const send = ({ key }) => (key === "a" ? (keys.splice(0), Promise.reject(boom)) : key)
    expect(await Resilience.toPromise({ retry: atOnce }).execute(send, { keys })).toBe("b")
  })
})
