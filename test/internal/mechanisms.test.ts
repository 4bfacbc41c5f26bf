import { describe, expect, it } from "@effect/vitest"
import { Duration } from "effect"
import { toMillis } from "../../src/internal/options/duration.ts"
import { Heap } from "../../src/Testing/heap.ts"
import { KeyTable } from "../../src/internal/collections/keyTable.ts"
import { Quantiles } from "../../src/internal/collections/quantiles.ts"
import { seeded } from "../support/index.ts"

describe("durations", () => {
  it.each<[unknown, number]>([
    ["500ms", 500],
    ["5s", 5000],
    ["1.5 min", 90_000],
    ["2 Hours", 7_200_000],
    [" 5 S ", 5000],
    ["1h 30m", 5_400_000],
    ["1.1s", 1100],
    ["0", 0],
    ["30 days", 2_592_000_000],
    ["3 seconds", 3000],
    ["Infinity", Infinity],
    [250, 250],
    [2_000_000n, 2],
    [[1, 5e8], 1500],
    [{ minutes: 1 }, 60_000],
    [Duration.seconds(2), 2000]
  ])("%s", (input, millis) => expect(toMillis(input)).toBe(millis))

  it.each([
    ["5"],
    ["5M"],
    ["1,5s"],
    ["-1s"],
    [""],
    ["5 s 5 s"],
    ["1s 1h"],
    ["5 months"],
    [NaN],
    [-1],
    [{ secs: 5 }],
    [{}],
    [{ seconds: NaN }],
    [[1]],
    [[NaN, 0]],
    [null],
    [true],
    [Duration.millis(-5)]
  ])("%j is not one", (input) => expect(toMillis(input)).toBeUndefined())
})

it("the heap gives entries by time and arrival, through any removals", () => {
  const random = seeded(1)
  const heap = new Heap<any>()
  let model: Array<any> = []
  for (let step = 0; step < 5000; step++) {
    if (random() < 0.55 || model.length === 0) {
      model.push({ at: random.int(0, 50), index: -1, order: 0 })
      heap.add(model.at(-1))
    } else {
      const entry = random() < 0.5 ? heap.first() : random.pick(model)
      heap.remove(entry)
      model = model.filter((other) => other !== entry)
    }
    expect(heap.first()).toBe(model.toSorted((a, b) => a.at - b.at)[0])
  }
})

it("a key table under churn stays near the number of live keys", () => {
  const table = new KeyTable<number>((until, now) => until <= now)
  for (let now = 0; now < 100_000; now++) {
    expect(table.makeRoom(now, 1000)).toBe(true)
    table.entries.set(String(now), now + 100)
  }
  expect(table.entries.size).toBeLessThan(400)
})

it("quantiles are never low, at most 4% high, and forget old values", () => {
  const quantiles = new Quantiles()
  for (let i = 0; i < 5000; i++) quantiles.add(60_000)
  for (let i = 0; i < 2000; i++) quantiles.add(1 + (i % 1000))
  expect(quantiles.at(0.95)).toBeGreaterThanOrEqual(950)
  expect(quantiles.at(0.95)).toBeLessThanOrEqual(950 * 1.04)
})
