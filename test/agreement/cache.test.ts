import { Effect, Layer, Logger } from "effect"
import { describe, expect, it } from "vitest"
import { CacheLayer, MemoryStoreLayer, Resilience } from "../../src/index.ts"
import { boom, caught, never, turn, virtualTime, watch } from "../support/index.ts"

const is503 = (result) => result === 503
const retry = { retries: 0, whenResult: is503 }
const places = {
  memory: () => ({}),
  "a Map": () => ({ store: new Map() }),
  "the shared store": () => ({ shared: true })
}

describe.each(Object.keys(places))("a cache in %s", (place) => {
  const setUp = async (cache, spec = {}) => {
    const time = await virtualTime()
    const [logs, events]: Array<Array<any>> = [[], []]
    const logger = Logger.layer([Logger.make(({ message }) => void logs.push(String(message)))])
    const layer = Layer.mergeAll(Layer.provideMerge(MemoryStoreLayer, time.layer), logger)
    const client = Resilience.toPromise(
      { cache: { ttl: 1000, ...places[place](), ...cache }, ...spec },
      { layer, onEvent: (event) => events.push(event._tag) }
    )
    const call = (work, options = {}) =>
      client.execute(typeof work === "function" ? work : () => work, { cacheKey: "k", ...options })
    const slowly = (millis, result) => () => time.sleep(millis).then(() => result)
    const advance = (millis) => time.advance(millis).then(turn)
    return { ...time, advance, call, client, events, logs, slowly }
  }

  describe("and a result that the spec calls a failure", () => {
    it.each([{ retry }, { circuitBreaker: { whenResult: is503 } }])("does not keep it: %j", async (spec) => {
      const { call } = await setUp({}, spec)
      expect([await call(503), await call(200), await call(201)]).toEqual([503, 200, 200])
    })

    it("keeps it if keepResult says so", async () => {
      const { call } = await setUp({ keepResult: () => true }, { retry })
      expect([await call(503), await call(200)]).toEqual([503, 503])
    })

    it("serves the stale result in its place, and discards it", async () => {
      const discarded: Array<unknown> = []
      const { advance, call } = await setUp({ staleIfError: 1000 }, { retry, onDiscard: (r) => discarded.push(r) })
      await call(200)
      await advance(1000)
      expect([await call(503), discarded]).toEqual([200, [503]])
    })
  })

  describe("and a background refresh", () => {
    const stale = async (cache, spec?) => {
      const own = await setUp({ staleWhileRevalidate: "1 hour", ...cache }, spec)
      await own.call("old")
      await own.advance(1000)
      return own
    }

    it.each([
      { keepResult: (result) => result !== "deleted" },
      { ttlOf: (result) => (result === "deleted" ? 0 : undefined) }
    ])("removes the entry if its result is not to be kept: %#", async (cache) => {
      const { call } = await stale(cache)
      expect(await call("deleted")).toBe("old")
      await turn()
      expect(await call("new")).toBe("new")
    })

    it("does not remove an entry that was set meanwhile", async () => {
      const { advance, call, client, slowly } = await stale({ keepResult: (result) => result !== "deleted" })
      await call(slowly(100, "deleted"))
      await client.cache.set("by hand", { key: "k" })
      await advance(100)
      expect(await call("new")).toBe("by hand")
    })

    it.each([() => 503, () => Promise.reject(boom)])("backs off while it fails, and recovers: %#", async (fail) => {
      const { advance, call, events } = await stale({ keepResult: (result) => result !== 503 }, { retry })
      const starts: Array<number> = []
      for (let at = 0; at < 2000; at += 50) {
        expect(await call(() => (starts.push(at), fail()))).toBe("old")
        await advance(50)
      }
      expect(starts).toEqual([0, 50, 300, 800, 1800])
      expect(events.filter((tag) => tag === "CacheRefreshFailed")).toHaveLength(5)
      await advance(1800)
      await call("new")
      await turn()
      expect(await call("newer")).toBe("new")
    })
  })

  describe("with ttlOf", () => {
    it("keeps each result for its own time", async () => {
      const { advance, call } = await setUp({ ttlOf: (result) => ({ short: 100, long: "1 min", none: 0 })[result] })
      const keys = ["short", "long", "none", "usual"]
      const kept = async () => {
        const results = await Promise.all(keys.map((cacheKey) => call("none", { cacheKey })))
        return results.filter((result) => result !== "none")
      }
      for (const cacheKey of keys) await call(cacheKey, { cacheKey })
      expect(await kept()).toEqual(["short", "long", "usual"])
      await advance(100)
      expect(await kept()).toEqual(["long", "usual"])
      await advance(900)
      expect(await kept()).toEqual(["long"])
    })

    it.each([() => -1, () => NaN, () => "soon", () => Promise.reject(boom), () => (undefined as any).ttl])(
      "reports one that fails, and gives the result without keeping it: %#",
      async (ttlOf) => {
        const { call, logs } = await setUp({ ttlOf })
        expect([await call(1), await call(2)]).toEqual([1, 2])
        expect(logs).toEqual([expect.stringContaining("ttlOf")])
      }
    )
  })

  describe("with a stale result to fall back on", () => {
    const stale = async (cache = {}, spec?) => {
      const own = await setUp({ staleIfError: "1 hour", ...cache }, spec)
      await own.call("old")
      await own.advance(1000)
      return own
    }

    it("serves it after softTimeout, and keeps the load's result", async () => {
      const { advance, call, slowly } = await stale({ softTimeout: 100 })
      const first = watch(call(slowly(500, "new")))
      await advance(99)
      expect(first.state).toBe("pending")
      await advance(1)
      expect(first.value).toBe("old")
      await advance(400)
      expect(await call("newer")).toBe("new")
    })

    it("waits past softTimeout once it has none", async () => {
      const { advance, call, slowly } = await stale({ softTimeout: 100, staleIfError: 50 })
      const first = watch(call(slowly(500, "new")))
      await advance(500)
      expect(first.value).toBe("new")
    })

    it("gives up a load that hangs in the background, however often callers come", async () => {
      const { advance, call } = await stale({ softTimeout: 100 })
      let loads = 0
      for (let minute = 0; minute < 7; minute++) {
        void call(() => (loads++, never()))
        await advance("1 minute")
      }
      expect(loads).toBe(2)
    })

    it("serves it just before the caller's deadline, at which the load stops", async () => {
      const { advance, call, layer, client } = await stale({}, { circuitBreaker: { consecutiveFailures: 1 } })
      const page = Resilience.toPromise({ timeout: 200 }, { layer })
      const result = watch(page.execute(({ signal }) => call(never, { signal })))
      await advance(179)
      expect(result.state).toBe("pending")
      await advance(1)
      expect(result.value).toBe("old")
      await advance(20)
      expect((await client.circuitBreaker.state())._tag).toBe("Open")
    })
  })

  describe("with keepLoading", () => {
    const leave = async (loadMs) => {
      const own = await setUp({ keepLoading: 300 })
      const [caller, signals] = [new AbortController(), [] as Array<AbortSignal>]
      const load = ({ signal }) => (signals.push(signal), own.slowly(loadMs, "late")())
      const left = caught(own.call(load, { signal: caller.signal }))
      await own.advance(100)
      caller.abort(boom)
      expect(await left).toBe(boom)
      return { ...own, signal: signals[0] }
    }

    it("keeps a result that comes after the last caller has left", async () => {
      const { advance, call } = await leave(350)
      await advance(250)
      expect(await call("again")).toBe("late")
    })

    it("stops the load after that time", async () => {
      const { advance, call, signal } = await leave(5000)
      await advance(299)
      expect(signal.aborted).toBe(false)
      await advance(1)
      expect([signal.aborted, await call("again")]).toEqual([true, "again"])
    })

    it("stops the load at dispose", async () => {
      const { client, signal, sleeps } = await leave(5000)
      await client.dispose()
      expect([signal.aborted, await sleeps()]).toEqual([true, 1])
    })
  })

  it("discards neither a result that it keeps nor one that a joiner gets", async () => {
    const discarded: Array<unknown> = []
    const spec = { onDiscard: (result) => discarded.push(result) }
    const { advance, call, slowly } = await setUp({ keepLoading: 500, keepResult: (r) => r === "kept" }, spec)
    const caller = new AbortController()
    for (const cacheKey of ["kept", "joined", "lost"])
      watch(call(slowly(100, cacheKey), { cacheKey, signal: caller.signal }))
    const joiner = watch(call(never, { cacheKey: "joined" }))
    await advance(50)
    caller.abort()
    await advance(50)
    expect([joiner.value, discarded]).toEqual(["joined", ["lost"]])
  })
})

it("softTimeout without staleIfError is refused", () => {
  expect(() => Resilience.toPromise({ cache: { ttl: 1, softTimeout: 1 } })).toThrow(/softTimeout.*staleIfError/)
})

it("in Effect, a call's ttlOf replaces the layer's", async () => {
  const call = (result, ttlOf?) => Resilience.cache(Effect.succeed(result), { key: "k", ttlOf })
  const calls = Effect.all([call(1), call(2, () => "1 hour"), call(3)])
  expect(await Effect.runPromise(Effect.provide(calls, CacheLayer({ ttl: 1000, ttlOf: () => 0 })))).toEqual([1, 2, 2])
})
