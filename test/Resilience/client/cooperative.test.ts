import { describe, expect, it } from "vitest"
import { Resilience } from "../../../src/index.ts"
import { never, turn, virtualTime, watch } from "../../support/index.ts"

const patient = (duration) => ({ duration, cooperative: true })
const bulkhead = { concurrency: 1 }

describe.each(["timeout", "totalTimeout"])("a cooperative %s stops waiting", (stage) => {
  it.each(["an abort", "dispose"])("for %s that comes from the try's own abort listener", async (how) => {
    const { advance, layer } = await virtualTime()
    const client = Resilience.toPromise({ [stage]: patient(20), bulkhead }, { layer })
    const caller = new AbortController()
    const giveUp = () => (how === "dispose" ? void client.dispose() : caller.abort(new Error("left")))
    const call = watch(
      client.execute(({ signal }) => (signal.addEventListener("abort", giveUp), never()), { signal: caller.signal })
    )
    await advance(20)
    await turn()
    expect(call.error?.message).toMatch(how === "dispose" ? /disposed/ : /left/)
  })
})

describe("a call inside a cooperative timeout of another client", () => {
  const nested = async (timeout) => {
    const { advance, layer, sleep } = await virtualTime()
    const outer = Resilience.toPromise({ timeout: patient(30) }, { layer })
    const inner = Resilience.toPromise({ timeout, bulkhead }, { layer })
    const caller = new AbortController()
    const call = watch(
      outer.execute(({ signal }) => inner.execute(() => sleep(200), { signal }), { signal: caller.signal })
    )
    const seen = async () => [call.error?.name, (await inner.bulkhead.state()).running]
    await advance(20)
    await advance(30)
    await turn()
    return { advance, call, caller, inner, outer, seen }
  }

  describe.each([10, 100])("with a cooperative timeout of %d ms", (duration) => {
    it("keeps its permit until its function settles", async () => {
      const { advance, seen } = await nested(patient(duration))
      await advance(100)
      expect(await seen()).toEqual([undefined, 1])
      await advance(50)
      await turn()
      expect(await seen()).toEqual(["TimeoutError", 0])
    })

    it.each<any>([
      ["the outer caller aborts", ({ caller }) => caller.abort()],
      ["the outer client is disposed", ({ outer }) => outer.dispose()]
    ])("lets go when %s", async (_, stop) => {
      const both = await nested(patient(duration))
      await stop(both)
      await turn()
      expect(await both.seen()).toEqual([expect.any(String), 0])
    })

    it("lets go when its own client is disposed", async () => {
      const { call, inner } = await nested(patient(duration))
      await inner.dispose()
      await turn()
      expect(call.error.name).toBe("TimeoutError")
    })
  })

  it("with a plain timeout, lets go at once", async () => {
    expect(await (await nested(100)).seen()).toEqual(["TimeoutError", 0])
  })
})
