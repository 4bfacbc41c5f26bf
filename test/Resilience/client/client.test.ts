import { AsyncLocalStorage } from "node:async_hooks"
import { getEventListeners } from "node:events"
import { describe, expect, it, onTestFinished, vi } from "@effect/vitest"
import { Context, Effect, Layer, Logger } from "effect"
import { CircuitOpenError, DisposedError, RateLimiterLayer, Resilience } from "../../../src/index.ts"
import { boom, caught, never, tags, turn, virtualTime, watch } from "../../support/index.ts"

const backoff = { type: "immediate" } as const
const throwing = () => Promise.reject(boom)

describe("execute", () => {
  it.each([boom, "text", undefined, null, 0])("rejects with what was thrown: %s", async (thrown) => {
    const fn = vi.fn(() => {
      throw thrown
    })
    expect(await caught(Resilience.toPromise({ retry: { backoff }, timeout: "1s" }).execute(fn))).toBe(thrown)
    expect(fn).toHaveBeenCalledTimes(4)
  })

  it("keeps state from call to call, and has the services' methods", async () => {
    const client = Resilience.toPromise({
      name: "users",
      circuitBreaker: { consecutiveFailures: 1 },
      bulkhead: { concurrency: 1 },
      rateLimit: { limit: 5, per: "1h" }
    })
    await caught(client.execute(throwing, { cost: 3 }))
    expect(await caught(client.execute(() => 1))).toBeInstanceOf(CircuitOpenError)
    expect(await client.execute(() => 1, { key: "other" })).toBe(1)
    expect([(await client.circuitBreaker.state())._tag, (await client.rateLimiter.state()).remaining]).toEqual([
      "Open",
      2
    ])
    const rejoin = await client.circuitBreaker.isolate()
    const release = await client.bulkhead.acquire()
    await rejoin()
    expect((await caught(client.execute(() => 1))).reason).toBe("full")
    await release()
    await release()
    expect((await client.bulkhead.state()).available).toBe(1)
    expect((await caught((client as any).cache.state())).message).toContain("a cache stage")
  })

  it("a health check function gets the key, and a signal that its timeout aborts", async () => {
    const time = await virtualTime()
    const answers = [never, throwing, async () => {}]
    const healthCheck = vi.fn((_context) => answers.shift()!())
    const client = Resilience.toPromise(
      { circuitBreaker: { healthCheck, openFor: 0, probeTimeout: 100 } },
      { layer: time.layer }
    )
    await client.circuitBreaker.open({ key: "eu" })
    const first = watch(client.execute(() => "ran", { key: "eu" }))
    await time.advance(100)
    expect([first.error._tag, healthCheck.mock.calls[0]![0]]).toMatchObject([
      "CircuitOpenError",
      { key: "eu", signal: { aborted: true } }
    ])
    await caught(client.execute(() => "ran", { key: "eu" }))
    expect(await client.execute(() => "ran", { key: "eu" })).toBe("ran")
  })

  it("never starts with a signal that is already aborted", async () => {
    const fn = vi.fn()
    expect(await caught(Resilience.toPromise({ fallback: 1 }).execute(fn, { signal: AbortSignal.abort("why") }))).toBe(
      "why"
    )
    expect(fn).not.toHaveBeenCalled()
  })

  it("hears an abort from inside the function itself", async () => {
    const controller = new AbortController()
    expect(
      await caught(
        Resilience.toPromise({}).execute(() => (controller.abort(boom), never()), { signal: controller.signal })
      )
    ).toBe(boom)
  })

  it("an abort 1 s into a 10 s backoff rejects then, with no further try and no timer", async () => {
    const time = await virtualTime()
    const [fn, controller] = [vi.fn(throwing), new AbortController()]
    const call = watch(
      Resilience.toPromise(
        { fallback: "no", retry: { backoff: { type: "constant", delay: "10s" } } },
        { layer: time.layer }
      ).execute(fn, { signal: controller.signal })
    )
    await time.advance(1000)
    controller.abort("stop")
    await turn()
    expect([call.error, await time.sleeps()]).toEqual(["stop", 0])
    await time.advance(20_000)
    expect(fn).toHaveBeenCalledTimes(1)
  })

  it("1,000 calls on one signal leave no listener and cause no warning", async () => {
    const warned = vi.fn()
    process.on("warning", warned)
    onTestFinished(() => void process.off("warning", warned))
    const { signal } = new AbortController()
    const client = Resilience.toPromise({ timeout: "1 min" })
    const calls = Array.from({ length: 1000 }, () => client.execute(turn, { signal }))
    expect(getEventListeners(signal, "abort")).toHaveLength(1)
    await Promise.all(calls)
    expect([getEventListeners(signal, "abort"), warned.mock.calls]).toEqual([[], []])
  })

  it("a timeout aborts the signal and returns on time; a late rejection gives one fallback and is not unhandled", async () => {
    const time = await virtualTime()
    const fallback = vi.fn(() => "guest")
    let context
    const call = watch(
      Resilience.toPromise({ timeout: 100, fallback }, { layer: time.layer }).execute(
        (given) => ((context = given), time.sleep(200).then(throwing))
      )
    )
    expect([context.attempt, context.timeLeftMs]).toEqual([1, 100])
    await time.advance(100)
    expect([call.value, context.signal.reason.name]).toEqual(["guest", "TimeoutError"])
    await time.advance(100)
    expect(fallback).toHaveBeenCalledTimes(1)
  })

  it("a cooperative timeout holds its permit until the function settles, unless the caller aborts", async () => {
    const time = await virtualTime()
    const client = Resilience.toPromise(
      { timeout: { duration: 100, cooperative: true }, bulkhead: { concurrency: 2 } },
      { layer: time.layer }
    )
    const controller = new AbortController()
    const calls = [
      watch(client.execute(() => time.sleep(300))),
      watch(client.execute(never, { signal: controller.signal }))
    ]
    await time.advance(299)
    expect([calls[0].state, (await client.bulkhead.state()).running]).toEqual(["pending", 2])
    controller.abort(boom)
    await time.advance(1)
    expect([calls[0].error.name, calls[1].error]).toEqual(["TimeoutError", boom])
  })

  it("dispose settles one running call and five waiting, and starts none of them", async () => {
    const client = Resilience.toPromise({ bulkhead: { concurrency: 1, queue: 5 }, fallback: "no" })
    const fn = vi.fn(never)
    const calls = Array.from({ length: 6 }, () => caught(client.execute(fn)))
    await client[Symbol.asyncDispose]()
    for (const error of await Promise.all([...calls, caught(client.execute(fn))]))
      expect([error instanceof DisposedError, error instanceof Error, error.message]).toEqual([
        true,
        true,
        "The resilience client was disposed"
      ])
    expect(fn).toHaveBeenCalledTimes(1)
  })

  it("AsyncLocalStorage survives every wait", async () => {
    const storage = new AsyncLocalStorage<number>()
    const client = Resilience.toPromise({
      lock: true,
      retry: { backoff: { type: "constant", delay: 1 } },
      hedge: { delay: 1 },
      bulkhead: { concurrency: 2, queue: 99 },
      rateLimit: { limit: 1, per: 1, maxWait: "1 min" },
      timeout: "1 min"
    })
    const seen: Array<[number, unknown]> = []
    const fn =
      (id) =>
      async ({ attempt }) => {
        seen.push([id, storage.getStore()])
        await new Promise((resolve) => setTimeout(resolve, 3))
        if (attempt < 3) throw boom
      }
    await Promise.all(
      [1, 2, 3, 4].map((id) => storage.run(id, () => client.execute(fn(id), { lockKey: String(id % 2) })))
    )
    expect(seen.length).toBeGreaterThanOrEqual(12)
    expect(seen.filter(([id, stored]) => id !== stored)).toEqual([])
  })

  it("takes any policy with its layer, passes each call's key to it, and gives a user's policy only the Effect", async () => {
    const own = vi.fn((effect) => Effect.map(effect, (n: number) => n + 1))
    const client = Resilience.toPromise(Resilience.pipeline(own, Resilience.rateLimit(), Resilience.noop), {
      layer: RateLimiterLayer({ limit: 1, per: "1h" })
    })
    expect([await client.execute(() => 1, { key: "a" }), await client.run(Effect.succeed(2), { key: "b" })]).toEqual([
      2, 3
    ])
    expect([(await caught(client.execute(() => 1, { key: "a" }))).key, own.mock.calls[0]!.length]).toEqual(["a", 1])
  })

  it("builds its layer once, again after a failure, and releases it on dispose", async () => {
    const Thing = Context.Service<string>("Thing")
    const log: Array<string> = []
    const acquire = Effect.suspend(() =>
      log.push("build") === 1 ? Effect.fail(boom) : Effect.promise(async () => "thing")
    )
    const client = Resilience.toPromise(
      {},
      {
        layer: Layer.effect(
          Thing,
          Effect.acquireRelease(acquire, () => Effect.sync(() => log.push("release")))
        )
      }
    )
    expect(await caught(client.run(Thing))).toBe(boom)
    expect(await Promise.all([client.run(Thing), client.run(Thing)])).toEqual(["thing", "thing"])
    await client.dispose()
    expect(log).toEqual(["build", "build", "release"])
  })

  it("a listener that throws is logged and the call goes on; listeners can be removed", async () => {
    const logged: Array<unknown> = []
    const client = Resilience.toPromise(
      {},
      {
        onEvent: () => {
          throw boom
        },
        layer: Logger.layer([Logger.make(({ message }) => logged.push(message))])
      }
    )
    const events: Array<any> = []
    const remove = client.onEvent((event) => events.push(event))
    expect(await client.execute(() => 1)).toBe(1)
    remove()
    await client.execute(() => 1)
    expect([tags(events), logged.length]).toEqual([["AttemptEnded", "CallEnded"], 1])
  })

  it("follows a test runner's fake timers, and real ones again after those are discarded", async () => {
    const client = Resilience.toPromise({
      timeout: 50,
      retry: { retries: 1, backoff: { type: "constant", delay: 10 } }
    })
    onTestFinished(() => void vi.useRealTimers())
    vi.useFakeTimers()
    const call = watch(client.execute(never))
    await vi.advanceTimersByTimeAsync(109)
    expect(call.state).toBe("pending")
    await vi.advanceTimersByTimeAsync(1)
    expect(call.error.name).toBe("TimeoutError")
    watch(client.execute(never))
    await vi.advanceTimersByTimeAsync(1)
    vi.useRealTimers()
    expect((await caught(client.execute(never))).name).toBe("TimeoutError")
  })

  it("says what is wrong with a call", async () => {
    const client: any = Resilience.toPromise({})
    expect((await caught(client.execute(Promise.resolve(1)))).message).toContain("expected a function")
    expect((await caught(client.execute(() => 1, { key: 7 }))).message).toBe(
      "Invalid option options.key = 7: expected a string"
    )
    expect(() => Resilience.toPromise({ lock: { shared: true } })).toThrow("RedisStoreLayer")
  })

  it("waitFor's events have the call's key", async () => {
    const time = await virtualTime()
    const events: Array<any> = []
    const client = Resilience.toPromise({}, { layer: time.layer, onEvent: (event) => events.push(event) })
    watch(client.waitFor(() => false, { key: "a", interval: 60, timeout: 100 }))
    watch(client.waitFor(never, { key: "b", timeout: 100 }))
    await time.advance(100)
    expect(events.filter(({ _tag }) => !_tag.endsWith("Ended")).map(({ _tag, key }) => [_tag, key])).toEqual([
      ["PollScheduled", "a"],
      ["RetryGaveUp", "a"],
      ["TimedOut", "b"]
    ])
  })

  it("waitFor polls under the policy", async () => {
    const results = [false, boom, "done"]
    const fn = () => (results[0] === boom ? Promise.reject(results.shift()) : results.shift())
    expect(await Resilience.toPromise({ retry: { backoff } }).waitFor(fn, { interval: 0, timeout: "1 min" })).toBe(
      "done"
    )
  })
})
