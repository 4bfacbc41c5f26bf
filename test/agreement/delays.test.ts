import { once } from "node:events"
import { Worker } from "node:worker_threads"
import { describe, expect, it, onTestFinished, vi } from "vitest"
import { MemoryStoreLayer, Resilience } from "../../src/index.ts"
import { Layer } from "effect"
import { boom, caught, never, turn, virtualTime } from "../support/index.ts"

const stall = (millis) => void Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, millis)

describe("after the event loop has stalled", () => {
  const brittle = { consecutiveFailures: 1 }

  it.each(["timeout", "totalTimeout"])("an answer that has arrived is read before the %s fires", async (which) => {
    const answered = new Int32Array(new SharedArrayBuffer(4))
    const echo = new Worker(
      `const { parentPort: port, workerData } = require("node:worker_threads")
       port.on("message", (text) => { port.postMessage(text); Atomics.store(workerData, 0, 1); Atomics.notify(workerData, 0) })`,
      { eval: true, workerData: answered }
    )
    onTestFinished(() => void echo.terminate())
    await turn()
    const call = Resilience.toPromise({ [which]: 20 }).execute(() => (echo.postMessage("hi"), once(echo, "message")))
    Atomics.wait(answered, 0, 0, 20_000)
    stall(100)
    expect(await call).toEqual(["hi"])
  })

  it.each(["timeout", "totalTimeout"])("a call that the %s cuts does not open the circuit", async (which) => {
    const client = Resilience.toPromise({ [which]: 20, circuitBreaker: brittle })
    const call = caught(client.execute(never))
    stall(100)
    expect([(await call)._tag, (await client.circuitBreaker.state())._tag]).toEqual(["TimeoutError", "Closed"])
  })

  it("a call is not counted as slow", async () => {
    const client = Resilience.toPromise({ circuitBreaker: { slowCallDuration: 20, slowCallRate: 1, minimumCalls: 1 } })
    const call = client.execute(turn)
    stall(100)
    await call
    expect((await client.circuitBreaker.state())._tag).toBe("Closed")
  })

  it("a probe that runs past probeTimeout does not reopen the circuit", async () => {
    const client = Resilience.toPromise({ circuitBreaker: { ...brittle, openFor: 1, probeTimeout: 20 } })
    const opened = vi.fn()
    await caught(client.execute(() => Promise.reject(boom)))
    client.onEvent(({ _tag }) => _tag === "CircuitOpened" && opened())
    stall(5)
    const probe = client.execute(() => new Promise((resolve) => setTimeout(resolve, 150)))
    stall(100)
    await probe
    expect(opened).not.toHaveBeenCalled()
  })
})

/** Runs `count` calls at once in virtual time, and gives the time at which each try started. */
const startsOf = async (spec, count, work, optionsOf = (_index): object => ({})) => {
  const time = await virtualTime()
  const client = Resilience.toPromise(spec, { layer: Layer.provideMerge(MemoryStoreLayer, time.layer) })
  const starts: Array<number> = []
  let now = 0
  for (let index = 0; index < count; index++)
    client.execute(() => (starts.push(now), work(time, starts.length)), optionsOf(index)).catch(() => {})
  await time.advance(0)
  while (now < 600) await time.advance(((now += 5), 5))
  return starts
}

describe("a hedge", () => {
  it.each([
    ["bulkhead", { concurrency: 1, queue: 9 }],
    ["rateLimit", { limit: 1, per: 40, maxWait: "1s" }],
    ["rateLimit", { limit: 1, per: 40, maxWait: "1s", shared: true }]
  ])("takes no wait in the %s for slowness", async (stage, options) => {
    expect(await startsOf({ hedge: { delay: 50 }, [stage]: options }, 5, (time) => time.sleep(40))).toHaveLength(5)
  })

  it("starts once a try that has waited has run for the delay", async () => {
    const spec = { hedge: { delay: 150 }, rateLimit: { limit: 1, per: 100, maxWait: "1s" } }
    expect(await startsOf(spec, 2, (time, nth) => (nth === 2 ? never() : time.sleep(5)))).toEqual([0, 100, 250])
  })
})

describe("a rate limiter", () => {
  it("counts a queued call in a sliding window from when it starts", async () => {
    vi.useFakeTimers()
    onTestFinished(() => void vi.useRealTimers())
    let late = 0
    const now = performance.now.bind(performance)
    vi.spyOn(performance, "now").mockImplementation(() => now() + late)
    const client = Resilience.toPromise({
      rateLimit: { limit: 3, per: 1000, algorithm: "sliding-window", maxWait: "1 min" }
    })
    const starts: Array<number> = []
    // Each call of the second batch computes for 100 ms.
    const work = () =>
      void (starts.push(performance.now()), (late += starts.length > 3 && starts.length <= 6 ? 100 : 0))
    const calls = Promise.all(Array.from({ length: 12 }, () => client.execute(work)))
    await vi.advanceTimersByTimeAsync(9000)
    await calls
    expect(Math.min(...starts.slice(3).map((at, index) => at - starts[index]!))).toBeGreaterThanOrEqual(1000)
  })

  it.each([false, true])("spends nothing on a call that is aborted as its wait ends; shared: %s", async (shared) => {
    const [time, caller, work] = [await virtualTime(), new AbortController(), vi.fn()]
    const rateLimit = { limit: 1, per: 100, algorithm: "sliding-window", maxWait: "1s", shared } as const
    const onEvent = ({ _tag }) => _tag === "Waited" && caller.abort()
    const client = Resilience.toPromise(
      { rateLimit },
      { layer: Layer.provideMerge(MemoryStoreLayer, time.layer), onEvent }
    )
    await client.execute(() => {})
    const call = caught(client.execute(work, { signal: caller.signal }))
    await time.advance(100)
    expect([(await call).name, work.mock.calls, (await client.rateLimiter.state()).remaining]).toEqual([
      "AbortError",
      [],
      1
    ])
  })

  it("keeps to a shared bucket's burst when booked calls leave", async () => {
    const caller = new AbortController()
    const spec = { rateLimit: { limit: 2, per: 130, maxWait: "1s", shared: true } }
    const work = (time, nth) => nth === 1 && time.sleep(20).then(() => caller.abort())
    const starts = await startsOf(spec, 7, work, (index) =>
      index === 2 || index === 3 ? { signal: caller.signal } : {}
    )
    expect(starts).toEqual([0, 0, 195, 195, 260])
  })
})
