import { describe, expect, it } from "vitest"
import { Resilience } from "../../src/index.ts"
import { boom, caught, never, virtualTime } from "../support/index.ts"

const halfOpen = async (options, spec = {}) => {
  const time = await virtualTime()
  const circuitBreaker = { consecutiveFailures: 1, openFor: 100, when: (error) => error === boom, ...options }
  const client = Resilience.toPromise({ ...spec, circuitBreaker }, { layer: time.layer })
  await caught(client.execute(() => Promise.reject(boom)))
  await time.advance(100)
  return { client, time, state: async () => (await client.circuitBreaker.state())._tag }
}

describe("a probe", () => {
  it.each([
    ["a prompt error that when leaves out", 10, {}, {}, "Closed"],
    ["a slow one", 50, { slowCallDuration: 30, slowCallRate: 1 }, {}, "HalfOpen"],
    ["a timeout that when leaves out", 50, {}, { timeout: 30 }, "HalfOpen"]
  ])("that ends with %s leaves the circuit as it should", async (_, millis, options, spec, expected) => {
    const { client, state, time } = await halfOpen(options, spec)
    const probe = caught(client.execute(() => time.sleep(millis).then(() => Promise.reject(new Error("not found")))))
    await time.advance(millis)
    await probe
    expect(await state()).toBe(expected)
  })

  it("that is a stream closes the circuit at its first item", async () => {
    const { client, state } = await halfOpen({})
    const feed = client.stream(async function* () {
      yield 1
      await never()
    })
    await feed.next()
    expect([await state(), await client.execute(() => "served")]).toEqual(["Closed", "served"])
    await feed.return()
  })
})
