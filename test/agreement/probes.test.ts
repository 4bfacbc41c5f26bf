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

it("probeTimeout leaves out the probe's wait for quota", async () => {
  const { advance, layer } = await virtualTime()
  const circuitBreaker = { consecutiveFailures: 1, openFor: 10, probeTimeout: 22 }
  const client = Resilience.toPromise({ circuitBreaker, rateLimit: { limit: 1, per: 130, maxWait: 1000 } }, { layer })
  await caught(client.execute(() => Promise.reject(new Error("down"))))
  await advance(15)
  const probe = client.execute(() => "ok")
  await advance(115)
  expect([await probe, (await client.circuitBreaker.state())._tag]).toEqual(["ok", "Closed"])
})

it("a probe's stream that fails after its first item counts as a failure", async () => {
  const { advance, layer } = await virtualTime()
  const client = Resilience.toPromise({ circuitBreaker: { consecutiveFailures: 1, openFor: 10 } }, { layer })
  await caught(client.execute(() => Promise.reject(boom)))
  await advance(10)
  const items = client.stream(async function* () {
    yield 1
    throw boom
  })
  await items.next()
  await caught(items.next())
  expect((await client.circuitBreaker.state())._tag).toBe("Open")
})
