import { describe, expect, it } from "vitest"
import { TenantCosts } from "../../../../src/Layer/Bulkhead/adaptive/costs.ts"

/** In each probe, every tenant has `count` calls of its latency. */
const after = (probes: Array<Record<string, number>>, count = 1) => {
  const costs = new TenantCosts()
  for (const probe of probes) {
    for (const [tenant, latency] of Object.entries(probe))
      for (let call = 0; call < count; call++) costs.measured(tenant, latency)
    costs.conclude()
  }
  return costs
}

const mix = { a: 300, b: 50 }
const others = (count) => Object.fromEntries(Array.from({ length: count }, (_, index) => [`t${index}`, 50]))

describe("a latency of 600 ms, where the base is 100 ms", () => {
  it.each([
    ["is taken as it is before a probe", [], 1, 600],
    ["or after a probe of one tenant", [{ a: 300 }], 1, 600],
    ["or if the latest probe missed its tenant", [mix, others(2)], 1, 600],
    ["is lowered for a costly tenant, with the base as one call", [mix], 1, 300],
    ["and raised for a cheap one", [{ a: 50, b: 300 }], 1, 800],
    ["probes are pooled", [mix, { a: 500, b: 50 }], 1, 200],
    [
      "earlier ones weigh as at most 20 calls",
      [
        { a: 410, b: 50 },
        { a: 100, b: 50 }
      ],
      41,
      300
    ],
    ["the 64th tenant is measured", [{ ...others(63), a: 300 }], 3, 240],
    ["the 65th is not", [{ ...others(64), a: 300 }], 3, 600]
  ])("%s", (_, probes, count, expected) => expect(after(probes, count).levelled("a", 600, 100)).toBeCloseTo(expected))
})

it("trueLatency is the mean before levelling, and is known only with a mix of tenants", () => {
  const means = [{ a: 300 }, mix].map((probe) => {
    const costs = after([probe])
    for (let call = 0; call < 1000; call++) costs.levelled("a", 600, 100)
    return costs.trueLatency
  })
  expect(means).toEqual([undefined, expect.closeTo(600)])
})
