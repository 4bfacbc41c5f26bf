/** Shared runs on Cloudflare Workers, where a request that ends takes its timers with it. */
import { afterEach, beforeEach, expect, it, vi } from "vitest"
import { boom, caught, never, turn, watch } from "../../support/index.ts"

// The library looks for Workers as it loads, so these tests have a copy of their own.
vi.resetModules()
vi.stubGlobal("WebSocketPair", {})
const { Resilience } = await import("../../../src/index.ts")
vi.unstubAllGlobals()
vi.resetModules()

beforeEach(() => void vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout", "Date", "performance", "hrtime"] }))
afterEach(() => void vi.useRealTimers())

const endRequests = () => {
  const now = performance.now()
  // Clearing the timers also sets the clock back.
  vi.clearAllTimers()
  vi.advanceTimersByTime(now - performance.now())
}
const advance = async (millis) => {
  await vi.advanceTimersByTimeAsync(millis)
  await turn()
}
const call = { cacheKey: "a" }

it("a caller starts a run again if the run's request has ended", async () => {
  const client = Resilience.toPromise({ singleFlight: true })
  void client.execute(never, call)
  endRequests()
  const second = watch(client.execute(() => "again", call))
  await advance(1000)
  expect(second.state).toBe("pending")
  await advance(2000)
  expect(second.value).toBe("again")
  expect(vi.getTimerCount()).toBe(0)
})

it("a run stops when its last caller leaves", async () => {
  const client = Resilience.toPromise({ singleFlight: true })
  const caller = new AbortController()
  let signal!: AbortSignal
  const result = caught(
    client.execute((context) => ((signal = context.signal), never()), { ...call, signal: caller.signal })
  )
  caller.abort(boom)
  expect(await result).toBe(boom)
  await turn()
  expect(signal.aborted).toBe(true)
})

it.each([
  ["the fresh result", () => "new", "new"],
  ["the stale one if that fails", () => Promise.reject(boom), "old"]
])("after a refresh is lost, a later request gets %s", async (_, load, expected) => {
  const client = Resilience.toPromise({ cache: { ttl: "1s", staleWhileRevalidate: "1 min" } })
  await client.execute(() => "old", call)
  await advance(1000)
  expect(await client.execute(never, call)).toBe("old")
  endRequests()
  await advance(2000)
  expect(await client.execute(never, call)).toBe("old")
  await advance(100)
  const loaded = vi.fn<() => unknown>(load)
  expect(await client.execute(loaded, call)).toBe(expected)
  expect(loaded).toHaveBeenCalledOnce()
})
