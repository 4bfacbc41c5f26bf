/** The pairs in docs/migrating.md and the rows of its reference, each beside the real library. */
import Bottleneck from "bottleneck"
import * as C from "cockatiel"
import Opossum from "opossum"
import pRetry, { AbortError } from "p-retry"
import { describe, expect, it, vi } from "vitest"
import { Resilience } from "../../src/index.ts"
import { never } from "../support/index.ts"
import { recipe } from "../support/recipes.ts"
import { finish, stubLoadUser, useFakeTimers, wait } from "./support.ts"

useFakeTimers()

const client = (spec, options?): any => Resilience.toPromise(spec, options)
const answer = async (status) => {
  if (status === "hang") return never()
  if (status === 200) return "ok"
  throw Object.assign(new Error(String(status)), { status })
}
const down = () => answer(500)
const slow = (millis) => () => wait(millis).then(() => "ok")
const repeat = (count, value) => Array(count).fill(value)
const label = (outcome) => outcome.status ?? outcome.code ?? outcome._tag ?? outcome.constructor.name
const named = (outcome) => (typeof outcome === "string" ? outcome : label(outcome))
const together = (calls) => finish(Promise.all(calls.map((call) => call.catch(named))))

/** Makes one call for each status in turn, and gives the outcomes. */
const inTurn = async (call, statuses) => {
  const outcomes: Array<unknown> = []
  for (const status of statuses) outcomes.push(named(await finish(call(status))))
  return outcomes
}
const through = (policy, statuses) => inTurn((status) => policy.execute(() => answer(status)), statuses)

/** The times at which `run` calls the function that it is given. */
const startsOf = async (run, work: () => Promise<unknown> = down) => {
  const [begin, starts] = [Date.now(), [] as Array<number>]
  await finish(run(() => (starts.push(Date.now() - begin), work())))
  return starts
}

describe.each(["Before", "After"])("the guide's code: %s", (side) => {
  const before = side === "Before"
  const load = async (library) => {
    vi.stubGlobal("guest", "guest")
    const { getUser } = await recipe("migrating.md", `// ${side}: ${library}`)
    return { getUser, loadUser: stubLoadUser(answer) }
  }

  it("opossum: a 404 reaches the caller, and counts as a success", async () => {
    const { getUser, loadUser } = await load("opossum")
    expect(await inTurn(getUser, repeat(30, 404))).toEqual(repeat(30, 404))
    expect(await inTurn(getUser, [...repeat(12, 500), 200])).toEqual([...repeat(12, "guest"), "ok"])
    expect(loadUser).toHaveBeenCalledTimes(43)
  })

  it("opossum: ten 500s open the circuit for 30 s", async () => {
    const { getUser, loadUser } = await load("opossum")
    expect(await inTurn(getUser, repeat(15, 500))).toEqual(repeat(15, "guest"))
    expect(loadUser).toHaveBeenCalledTimes(10)
    await vi.advanceTimersByTimeAsync(29_999)
    expect(await getUser(200)).toBe("guest")
    await vi.advanceTimersByTimeAsync(1)
    expect(await inTurn(getUser, [200, 200])).toEqual(["ok", "ok"])
  })

  it("opossum: failures leave the window after 10 s, and a call times out after 3 s", async () => {
    const { getUser } = await load("opossum")
    await inTurn(getUser, repeat(9, 500))
    await vi.advanceTimersByTimeAsync(11_000)
    const begin = Date.now()
    expect([await inTurn(getUser, ["hang", 200]), Date.now() - begin]).toEqual([["guest", "ok"], 3000])
  })

  it("opossum: only ours opens at exactly the threshold", async () => {
    const { getUser } = await load("opossum")
    await inTurn(getUser, [...repeat(5, 200), ...repeat(5, 500)])
    expect(await getUser(200)).toBe(before ? "ok" : "guest")
  })

  it("cockatiel: a 404 is neither retried nor counted, and five failed tries open the circuit for 10 s", async () => {
    const { getUser, loadUser } = await load("cockatiel")
    const open = before ? "BrokenCircuitError" : "CircuitOpenError"
    expect(await inTurn(getUser, [500, ...repeat(10, 404), 500])).toEqual([500, ...repeat(10, 404), open])
    expect(loadUser).toHaveBeenCalledTimes(15)
    const begin = Date.now()
    expect(await inTurn(getUser, [200])).toEqual([open])
    expect(Date.now() > begin).toBe(before)
    await vi.advanceTimersByTimeAsync(10_000)
    expect(await getUser(200)).toBe("ok")
  })

  it("cockatiel: each try that hangs is aborted", async () => {
    const { getUser, loadUser } = await load("cockatiel")
    expect(await inTurn(getUser, ["hang"])).toEqual([before ? "TaskCancelledError" : "TimeoutError"])
    expect(loadUser.mock.calls.map(([, signal]: any) => signal.aborted)).toEqual([true, true, true])
  })

  it("p-retry: the same tries at the same times", async () => {
    const { getUser, loadUser } = await load("p-retry")
    expect([await inTurn(getUser, [404]), loadUser.mock.calls.length]).toEqual([[404], 1])
    expect(await startsOf((work) => (stubLoadUser(work), getUser("7")))).toEqual([0, 500, 1500, 3500, 6500])
  })

  it.each([new TypeError("a bug"), new AbortError("stop")])("p-retry: only ours retries %s", async (error) => {
    const { getUser } = await load("p-retry")
    const loadUser = stubLoadUser(() => Promise.reject(error))
    await finish(getUser("7"))
    expect(loadUser).toHaveBeenCalledTimes(before ? 1 : 5)
  })

  it.each([
    [10, [0, 1, 2, 3, 4]],
    [500, [0, 1, 5, 6, 10]]
  ])("bottleneck: calls of %i ms start at the same times", async (millis, tenths) => {
    const { getUser } = await load("bottleneck")
    const starts = await startsOf((work) => (stubLoadUser(work), Promise.all(tenths.map(getUser))), slow(millis))
    // Each step inside bottleneck takes a millisecond of fake time.
    expect(starts.map((start) => Math.round(start / 100))).toEqual(tenths)
  })
})

describe("opossum's rows", () => {
  const fire = (breaker, statuses) => inTurn((status) => breaker.fire(status), statuses)

  it("defaults", async () => {
    const breaker: any = new Opossum(answer)
    expect(breaker.options).toMatchObject({ timeout: 10_000, resetTimeout: 30_000, rollingCountTimeout: 10_000 })
    expect(await fire(breaker, [200, 500, 500, 200])).toEqual(["ok", 500, 500, "EOPENBREAKER"])
    expect(await fire(new Opossum(answer), [500, 200])).toEqual([500, "EOPENBREAKER"])
    expect(await fire(new Opossum(answer), ["hang"])).toEqual(["ETIMEDOUT"])
    const ours = client({ circuitBreaker: true })
    expect(await through(ours, repeat(11, 500))).toEqual([...repeat(10, 500), "CircuitOpenError"])
    expect(await ours.circuitBreaker.state()).toMatchObject({ retryAfterMs: 5000 })
    expect(() => client({ circuitBreaker: { failureRate: 50 } })).toThrow("failureRate")
  })

  it("errorFilter, copied to when, does the opposite", async () => {
    const when = (error) => error.status === 404
    const copied = () => client({ circuitBreaker: { when } })
    const original = () => new Opossum(answer, { errorFilter: when })
    const [missing, failing] = [repeat(11, 404), repeat(11, 500)]
    expect([await fire(original(), missing), await fire(original(), failing)].map((all) => all.at(-1))).toEqual([
      404,
      "EOPENBREAKER"
    ])
    expect([await through(copied(), missing), await through(copied(), failing)].map((all) => all.at(-1))).toEqual([
      "CircuitOpenError",
      500
    ])
  })

  it("capacity", async () => {
    const breaker = new Opossum(slow(10), { capacity: 1 })
    expect(await together([1, 2, 3].map(() => breaker.fire()))).toEqual(["ok", "ESEMLOCKED", "ESEMLOCKED"])
    expect(breaker.stats.failures).toBe(2)
    const ours = client({ bulkhead: { concurrency: 1 }, circuitBreaker: { consecutiveFailures: 1 } })
    expect(await together([1, 2].map(() => ours.execute(slow(10))))).toEqual(["ok", "BulkheadFullError"])
    expect(await ours.circuitBreaker.state()).toMatchObject({ _tag: "Closed", failures: 0 })
  })

  it("fallback", async () => {
    const breaker = new Opossum(answer).fallback((status, error) => `${status} ${error.message}`)
    expect(await breaker.fire(500)).toBe("500 500")
    const ours = client({ circuitBreaker: { when: () => false }, fallback: (error) => error.message })
    expect(await ours.wrap(answer)(404)).toBe("404")
  })

  it("cache and volumeThreshold", async () => {
    const [theirs, mine] = [vi.fn(answer), vi.fn(slow(1))]
    const breaker = new Opossum(theirs, { cache: true, cacheTTL: 1000 })
    await fire(breaker, [200, 200])
    expect([theirs.mock.calls.length, breaker.stats.fires]).toEqual([1, 2])
    const ours = client({ cache: { ttl: 1000 }, circuitBreaker: true })
    await inTurn((cacheKey) => ours.execute(mine, { cacheKey }), [undefined, undefined, "a", "a"])
    expect([mine.mock.calls.length, (await ours.circuitBreaker.state()).calls]).toEqual([3, 3])
  })

  it("coalesce", async () => {
    const [theirs, mine] = [vi.fn(slow(10)), vi.fn(slow(10))]
    const [breaker, ours] = [new Opossum(theirs, { coalesce: true }), client({ singleFlight: true })]
    for (const call of [() => breaker.fire(), () => ours.execute(mine, { cacheKey: "a" })]) {
      await together([call(), call()])
      await finish(call())
    }
    expect([theirs.mock.calls.length, mine.mock.calls.length]).toEqual([1, 2])
  })

  it("controls and events", async () => {
    const heard: Array<string> = []
    const breaker = new Opossum(answer).on("open", () => heard.push("open")).on("close", () => heard.push("close"))
    breaker.open()
    breaker.close()
    const ours = client({ circuitBreaker: true }, { onEvent: (event) => void heard.push(event._tag) })
    await ours.circuitBreaker.open()
    await ours.circuitBreaker.reset()
    expect(heard).toEqual(["open", "close", "CircuitOpened", "CircuitClosed"])
  })
})

describe("cockatiel's rows", () => {
  const consecutive = () => C.circuitBreaker(C.handleAll, { breaker: new C.ConsecutiveBreaker(1), halfOpenAfter: 1000 })

  it("attempt, maxAttempts and handleWhenResult", async () => {
    const theirs = C.retry(
      C.handleWhenResult(() => true),
      { maxAttempts: 2 }
    )
    const ours = client({ retry: { retries: 2, whenResult: () => true } })
    const attempts: Array<number> = []
    for (const policy of [theirs, ours]) await finish(policy.execute(({ attempt }) => attempts.push(attempt)))
    expect(attempts).toEqual([0, 1, 2, 1, 2, 3])
  })

  it("wrap, pipeline and fallback", async () => {
    const theirs = C.wrap(C.fallback(C.handleAll, "outer"), C.fallback(C.handleAll, "inner"))
    const ours = client(Resilience.pipeline(Resilience.fallback("inner"), Resilience.fallback("outer")))
    expect([await theirs.execute(down), await ours.execute(down)]).toEqual(["inner", "inner"])
  })

  it("ExponentialBackoff, less its jitter, ignores exponent", async () => {
    const backoff = new C.ExponentialBackoff({
      initialDelay: 100,
      exponent: 3,
      maxDelay: 300,
      generator: C.noJitterGenerator
    })
    const ours = client({ retry: { retries: 3, backoff: { type: "exponential", base: 100, cap: 300 } } })
    for (const policy of [C.retry(C.handleAll, { maxAttempts: 3, backoff }), ours])
      expect(await startsOf((work) => policy.execute(work))).toEqual([0, 100, 300, 600])
  })

  it("ExponentialBackoff grows by exponent, as a smooth backoff does by factor", async () => {
    vi.spyOn(Math, "random").mockReturnValue(0.5)
    const theirs = C.retry(C.handleAll, { maxAttempts: 4, backoff: new C.ExponentialBackoff({ exponent: 3 }) })
    const ours = client({
      retry: { retries: 4, backoff: { type: "exponential", base: 128, factor: 3, jitter: "smooth" } }
    })
    for (const policy of [theirs, ours]) {
      const [, , a, b, c] = await startsOf((work) => policy.execute(work))
      expect((c! - b!) / (b! - a!)).toBeCloseTo(3, 0)
    }
  })

  it("by default, retries without end or pause", async () => {
    let tries = 0
    const starts = await startsOf(
      (work) => C.retry(C.handleAll, {}).execute(work),
      () => answer(++tries < 50 ? 500 : 200)
    )
    expect(starts).toHaveLength(50)
    // A nested fake timer of 0 ms takes 1 ms.
    expect(starts.at(-1)).toBeLessThan(50)
  })

  it.each([
    [repeat(12, 500), 10, 10],
    [[...repeat(5, 200), ...repeat(7, 500)], 11, 10]
  ])("SamplingBreaker %#", async (statuses, theirCalls, ourCalls) => {
    const breaker = new C.SamplingBreaker({ threshold: 0.5, duration: 5000, minimumRps: 2 })
    const theirs = await through(C.circuitBreaker(C.handleAll, { breaker, halfOpenAfter: 1000 }), statuses)
    const ours = await through(
      client({ circuitBreaker: { failureRate: 0.5, window: 5000, minimumCalls: 10 } }),
      statuses
    )
    expect([theirs.indexOf("BrokenCircuitError"), ours.indexOf("CircuitOpenError")]).toEqual([theirCalls, ourCalls])
  })

  it("a call during a probe", async () => {
    const ours = client({ circuitBreaker: { consecutiveFailures: 1, openFor: 1000 } })
    for (const [policy, second] of [
      [consecutive(), "ok"],
      [ours, "CircuitOpenError"]
    ]) {
      await through(policy, [500])
      await vi.advanceTimersByTimeAsync(1000)
      expect(await together([policy.execute(slow(10)), policy.execute(slow(10))])).toEqual(["ok", second])
    }
  })

  it("timeouts", async () => {
    const signalOf = (policy) => policy.execute(({ signal }) => signal)
    expect((await signalOf(C.timeout(100, C.TimeoutStrategy.Aggressive))).aborted).toBe(true)
    expect((await signalOf(client({ timeout: 100 }))).aborted).toBe(false)
    const both = [
      C.timeout(100, C.TimeoutStrategy.Cooperative),
      client({ timeout: { duration: 100, cooperative: true } })
    ]
    expect(await together(both.map((policy) => policy.execute(slow(200))))).toEqual(["ok", "TimeoutError"])
  })

  it("bulkhead", async () => {
    const three = (policy) => together([1, 2, 3].map(() => policy.execute(slow(10))))
    expect(await three(C.bulkhead(1, 1))).toEqual(["ok", "ok", "BulkheadRejectedError"])
    expect(await three(client({ bulkhead: { concurrency: 1, queue: 1 } }))).toEqual(["ok", "ok", "BulkheadFullError"])
  })

  it("events", async () => {
    const heard: Array<string> = []
    const [retry, breaker] = [C.retry(C.handleAll, { maxAttempts: 1 }), consecutive()]
    retry.onRetry(() => heard.push("onRetry"))
    breaker.onBreak(() => heard.push("onBreak"))
    await through(C.wrap(breaker, retry), [500])
    const onEvent = ({ _tag }) => /Scheduled|Opened/.test(_tag) && heard.push(_tag)
    await through(client({ retry: { retries: 1 }, circuitBreaker: { consecutiveFailures: 2 } }, { onEvent }), [500])
    expect(heard).toEqual(["onRetry", "onBreak", "RetryScheduled", "CircuitOpened"])
  })
})

describe("p-retry's rows", () => {
  it("defaults", async () => {
    const starts = await startsOf((work) => pRetry(work))
    expect(starts).toEqual(Array.from({ length: 11 }, (_, retry) => (2 ** retry - 1) * 1000))
    expect(await startsOf((work) => client({ retry: true }).execute(work))).toHaveLength(4)
  })

  it("factor, our default cap, and retryAfterMs", async () => {
    const ours = client({ retry: { retries: 2, backoff: { type: "exponential", base: 1000, factor: 40 } } })
    const run = (work) => pRetry(work, { retries: 2, factor: 40 })
    expect([await startsOf(run), await startsOf((work) => ours.execute(work))]).toEqual([
      [0, 1000, 41_000],
      [0, 1000, 31_000]
    ])
    const busy = () => Promise.reject(Object.assign(new Error("busy"), { retryAfterMs: 5000 }))
    expect([(await startsOf(run, busy))[1], (await startsOf((work) => ours.execute(work), busy))[1]]).toEqual([
      1000, 5000
    ])
  })

  it("onFailedAttempt", async () => {
    const [failed, ended, before]: Array<Array<number>> = [[], [], []]
    await finish(pRetry(down, { retries: 1, onFailedAttempt: ({ attemptNumber }) => void failed!.push(attemptNumber) }))
    const onEvent = (event) => event._tag === "AttemptEnded" && ended!.push(event.attempt)
    await through(
      client({ retry: { retries: 1, beforeRetry: ({ attempt }) => before!.push(attempt) } }, { onEvent }),
      [500]
    )
    expect([failed, ended, before]).toEqual([[1, 2], [1, 2], [1]])
  })

  it("maxRetryTime and signal", async () => {
    const ours = client({ retry: true, totalTimeout: 100 })
    expect(await together([pRetry(slow(200), { maxRetryTime: 100 }), ours.execute(slow(200))])).toEqual([
      "ok",
      "TimeoutError"
    ])
    const signal = AbortSignal.abort("left")
    expect(await together([pRetry(down, { signal }), ours.execute(down, { signal })])).toEqual(["left", "left"])
  })
})

describe("bottleneck's rows", () => {
  /** When each job starts, in tenths of a second. */
  const tenthsOf = async (schedule, jobs) => {
    const [begin, tenths] = [Date.now(), [] as Array<number>]
    const work = (index) => () => ((tenths[index] = Math.round((Date.now() - begin) / 100)), wait(100))
    await finish(Promise.all(jobs.map((job, index) => wait(index * 8).then(() => schedule(job, work(index))))))
    return tenths
  }
  const compare = async (options, theirJobs, spec, ourJobs) => {
    const limiter = new Bottleneck(options)
    const theirs = await tenthsOf((job, work) => limiter.schedule(job, work), theirJobs)
    const ours = client(spec)
    expect(await tenthsOf((job, work) => ours.execute(work, job), ourJobs)).toEqual(theirs)
    return theirs
  }

  it("nothing waits without queue and maxWait", async () => {
    const two = (ours) => together([ours.execute(slow(10)), ours.execute(slow(10))])
    expect(await two(client({ bulkhead: { concurrency: 1 } }))).toEqual(["ok", "BulkheadFullError"])
    expect(await two(client({ rateLimit: { limit: 1, per: 100, algorithm: "leaky-bucket" } }))).toEqual([
      "ok",
      "RateLimitError"
    ])
  })

  it("reservoir, and weight as cost", async () => {
    const options = { reservoir: 3, reservoirRefreshAmount: 3, reservoirRefreshInterval: 1000 }
    const spec = { rateLimit: { limit: 3, per: 1000, algorithm: "fixed-window", maxWait: "1 min" } }
    expect(await compare(options, [{ weight: 2 }, {}, {}], spec, [{ cost: 2 }, {}, {}])).toEqual([0, 0, 10])
  })

  it("weight as permits", async () => {
    const spec = { bulkhead: { concurrency: 2, queue: 9 } }
    expect(await compare({ maxConcurrent: 2 }, [{ weight: 2 }, {}, {}], spec, [{ permits: 2 }, {}, {}])).toEqual([
      0, 1, 1
    ])
  })

  it("priority", async () => {
    const [theirs, ours] = [
      [5, 9, 0],
      ["normal", "low", "critical"]
    ].map((all) => all.map((priority) => ({ priority })))
    expect(await compare({ maxConcurrent: 1 }, theirs, { bulkhead: { concurrency: 1, queue: 9 } }, ours)).toEqual([
      0, 2, 1
    ])
  })

  it("highWater and expiration", async () => {
    const limiter = new Bottleneck({ maxConcurrent: 1, highWater: 1, strategy: Bottleneck.strategy.OVERFLOW })
    const ours = client({ bulkhead: { concurrency: 1, queue: 1 }, timeout: 100 })
    const jobs = [slow(200), slow(50), slow(50)]
    expect(await together(jobs.map((job) => limiter.schedule({ expiration: 100 }, job)))).toEqual([
      "BottleneckError",
      "ok",
      "BottleneckError"
    ])
    expect(await together(jobs.map((job) => ours.execute(job)))).toEqual(["TimeoutError", "ok", "BulkheadFullError"])
  })

  it("Group", async () => {
    const [group, ours] = [
      new Bottleneck.Group({ maxConcurrent: 1 }),
      client({ bulkhead: { concurrency: 1, queue: 9 } })
    ]
    expect(await tenthsOf((key, work) => group.key(key).schedule(work), ["a", "a", "b"])).toEqual([0, 1, 0])
    expect(await tenthsOf((key, work) => ours.execute(work, { key }), ["a", "a", "b"])).toEqual([0, 1, 0])
  })
})
