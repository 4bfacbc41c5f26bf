import { expect, it } from "vitest"
import { Throughput } from "../../../../src/Layer/Bulkhead/adaptive/throughput.ts"

/** Each batch is `[now, count]`, and the first call was sent at 0. */
it.each<[string, Array<[number, number]>, number]>([
  ["is unknown before 16 calls", [[200, 15]], 0],
  ["counts from when the first call was sent", [[200, 16]], 80],
  [
    "is unknown before 100 ms",
    [
      [10, 50],
      [99, 1]
    ],
    0
  ],
  [
    "and known from then on",
    [
      [10, 49],
      [100, 1]
    ],
    500
  ],
  [
    "waits a round trip for the next round",
    [
      [200, 16],
      [399, 100]
    ],
    80
  ],
  [
    "rises at once",
    [
      [200, 16],
      [399, 99],
      [400, 1]
    ],
    500
  ],
  [
    "falls by 15% a round, however long that took",
    [
      [200, 16],
      [600_000, 16]
    ],
    68
  ]
])("the rate served %s", (_, batches, perSecond) => {
  const throughput = new Throughput()
  const latency = batches[0]![0]
  for (const [now, count] of batches) for (let call = 0; call < count; call++) throughput.served(now, latency)
  expect(throughput.perMs * 1000).toBeCloseTo(perSecond)
})
