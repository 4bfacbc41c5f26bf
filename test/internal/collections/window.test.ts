import { expect, it } from "vitest"
import { RollingWindow } from "../../../src/internal/collections/window.ts"

// Each row adds 1 to the first column and 10 to the second at each position, in 4 buckets of 25 that start at 1010.
it.each([
  ["a new window is empty", [], 1010, [0, 0]],
  ["each column has its own sum", [1010, 1020, 1060], 1060, [3, 30]],
  ["a bucket counts until the window has passed its start", [1010, 1034], 1109, [2, 20]],
  ["and then leaves as a whole", [1010, 1034, 1035], 1110, [1, 10]],
  ["a jump drops only the buckets that it passes", [1010, 1035, 1060, 1085], 1160, [1, 10]],
  ["a jump of the whole window drops all", [1010, 1035, 1060, 1085], 1185, [0, 0]],
  ["a very long jump takes no longer", [1010, 1035, 1060, 1085], 1e15, [0, 0]],
  ["a bucket that is used again starts empty", [1010, 1110, 1210], 1210, [1, 10]],
  ["a position that falls counts in the newest bucket", [1060, 1010], 1159, [2, 20]]
])("%s", (_, positions, end, totals) => {
  const window = new RollingWindow(2, 100, 1010, 4)
  for (const position of positions) {
    window.advance(position).add(0)
    window.add(1, 10)
  }
  expect(window.advance(end).totals).toEqual(totals)
})

it("by default the window moves in 20 steps", () => {
  const window = new RollingWindow(1, 100, 0)
  for (const position of [4, 5]) window.advance(position).add(0)
  expect([99, 100, 104, 105].map((position) => window.advance(position).totals[0])).toEqual([2, 1, 1, 0])
})

it.each([
  ["the history of a new window is empty", [], 1010, []],
  [
    "the history has each bucket that holds anything, from the oldest",
    [1010, 1060, 1070],
    1085,
    [
      [1010, 1],
      [1060, 2]
    ]
  ],
  [
    "the history ends with the newest bucket, and has none that has left",
    [1010, 1035, 1110],
    1110,
    [
      [1035, 1],
      [1110, 1]
    ]
  ]
])("%s", (_, positions, end, buckets) => {
  const window = new RollingWindow(2, 100, 1010, 4)
  for (const position of positions) window.advance(position).add(1)
  expect(window.advance(end).history()).toEqual(buckets.map(([start, sum]) => ({ start, sums: [0, sum] })))
})
