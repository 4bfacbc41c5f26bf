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

/** A round lasts 100 ms. */
it.each([
  ["has peaked after two rounds that gain under 15% while calls wait", [100, 114, 114], true, true],
  ["has not peaked after one", [100, 100], true, false],
  ["nor if a round gains more", [100, 100, 116], true, false],
  ["nor if a gain comes between", [100, 100, 200, 200], true, false],
  ["nor once it gains again", [100, 100, 100, 200], true, false],
  ["nor if no calls wait", [100, 100, 100], false, false]
])("the rate served %s", (_, rounds, hasBacklog, hasPeaked) => {
  const throughput = new Throughput()
  for (const [round, count] of rounds.entries())
    for (let call = 1; call <= count; call++) throughput.served(100 * round + (call < count ? 50 : 100), 50, hasBacklog)
  expect(throughput.hasPeaked).toBe(hasPeaked)
})
