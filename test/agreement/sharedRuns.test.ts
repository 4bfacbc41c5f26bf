import { describe, expect, it, vi } from "vitest"
import { Resilience } from "../../src/index.ts"
import { boom, never, turn, virtualTime, watch } from "../support/index.ts"

describe.each([{ cache: { ttl: 1000 } }, { singleFlight: true }, { cache: { ttl: 1000 }, singleFlight: true }])(
  "a run shared by %j",
  (sharing) => {
    const setUp = async (spec = {}) => {
      const time = await virtualTime()
      const client = Resilience.toPromise({ ...sharing, ...spec }, { layer: time.layer })
      const load = vi.fn(
        (signal, errorOf = (reason) => reason) =>
          new Promise((resolve, reject) => {
            signal.addEventListener("abort", () => reject(errorOf(signal.reason)))
            void time.sleep(100).then(() => resolve("user"))
          })
      )
      const call = (options = {}) => watch(client.execute(({ signal }) => load(signal), { cacheKey: "k", ...options }))
      return { advance: (millis) => time.advance(millis).then(turn), call, client, load }
    }
    const circuitBreaker = { consecutiveFailures: 1 }

    it("goes on when the first caller of a wrapped function aborts", async () => {
      const { advance, client, load } = await setUp({ circuitBreaker })
      const wrapped = client.wrap(load, (signal) => ({ cacheKey: "k", signal }))
      const callers = [new AbortController(), new AbortController()]
      const [first, second] = callers.map(({ signal }) => watch(wrapped(signal)))
      await advance(50)
      callers[0].abort(boom)
      await advance(50)
      expect([first.error, second.value, load.mock.calls.length]).toEqual([boom, "user", 1])
    })

    it.each([
      ["the reason", (reason) => reason],
      ["an error caused by it", (cause) => new Error("Request failed", { cause })],
      ["an AbortError", () => new DOMException("Aborted", "AbortError")]
    ])("starts again if its function uses the first caller's signal, and throws %s", async (_, errorOf) => {
      const { advance, call, client, load } = await setUp({ circuitBreaker, retry: true })
      const caller = new AbortController()
      const first = watch(client.execute(() => load(caller.signal, errorOf), { cacheKey: "k", signal: caller.signal }))
      const joiners = [call(), call()]
      await advance(50)
      caller.abort(boom)
      await advance(100)
      expect([first.error, ...joiners.map(({ value }) => value), load.mock.calls.length]).toEqual([
        boom,
        "user",
        "user",
        2
      ])
      expect((await client.circuitBreaker.state())._tag).toBe("Closed")
    })

    it("still shares a failure that has nothing to do with the first caller's abort", async () => {
      const { advance, call, client } = await setUp()
      const [caller, failure] = [new AbortController(), new Error("down")]
      let fail
      watch(client.execute(() => new Promise((_, reject) => (fail = reject)), { cacheKey: "k", signal: caller.signal }))
      const joiner = call()
      await advance(1)
      caller.abort(boom)
      fail(failure)
      await turn()
      expect(joiner.error).toBe(failure)
    })

    it("binds a joiner by its own totalTimeout, from when it joins", async () => {
      const { advance, call } = await setUp()
      const first = call()
      await advance(30)
      const joiner = call({ totalTimeout: 40 })
      await advance(39)
      expect(joiner.state).toBe("pending")
      await advance(1)
      expect(joiner.error.name).toBe("TimeoutError")
      await advance(30)
      expect(first.value).toBe("user")
    })

    it("does not bind a joiner by the first caller's totalTimeout", async () => {
      const { advance, call, load } = await setUp()
      const [first, asShort, patient] = [call({ totalTimeout: 40 }), call({ totalTimeout: 40 }), call()]
      await advance(40)
      await advance(100)
      expect([first.error.name, asShort.error.name, patient.value]).toEqual(["TimeoutError", "TimeoutError", "user"])
      expect(load).toHaveBeenCalledTimes(2)
    })

    it("binds a joiner by the spec's totalTimeout if the first caller has a longer one, and the other way round", async () => {
      const { advance, call } = await setUp({ totalTimeout: 40 })
      const [long, usual] = [call({ totalTimeout: 500 }), call()]
      const [usualFirst, longSecond] = [call({ cacheKey: "j" }), call({ cacheKey: "j", totalTimeout: 500 })]
      await advance(40)
      expect([usual.error.name, usualFirst.error.name]).toEqual(["TimeoutError", "TimeoutError"])
      await advance(100)
      expect([long.value, longSecond.value]).toEqual(["user", "user"])
    })

    it.each(["an abort", "dispose"])("ends at %s behind a cooperative timeout", async (how) => {
      const { advance, client } = await setUp({ timeout: { duration: 20, cooperative: true } })
      const caller = new AbortController()
      const calls = [1, 2].map(() => watch(client.execute(never, { cacheKey: "k", signal: caller.signal })))
      await advance(50)
      await (how === "dispose" ? client.dispose() : caller.abort())
      await turn()
      expect(calls.map(({ state }) => state)).toEqual(["rejected", "rejected"])
    })
  }
)
