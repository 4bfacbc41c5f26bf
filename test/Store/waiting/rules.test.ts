import { expect, it } from "vitest"
import { pollGap } from "../../../src/Store/waiting/rules.ts"

it.each<any>([
  ["the head of a line that has just moved", 0, 0, 5, 0.5, 1],
  ["the head, whatever its round trip", 0, 0, 500, 0.5, 1],
  ["the head of a line that has stood for 40 ms", 0, 40, 0, 0.5, 8],
  ["the head of a line that has long stood", 0, 60_000, 0, 0.5, 20],
  ["the third, near the store", 2, 0, 0.1, 0.5, 3],
  ["the third, with a round trip of 4 ms", 2, 0, 4, 0.5, 9],
  ["the third, in a line that has stood for 25 ms", 2, 25, 4, 0.5, 15],
  ["one far back, by the least chance", 200, 0, 0, 0, 10],
  ["one far back, by the most chance", 200, 0, 0, 1, 30],
  ["one whose store names no place", undefined, 0, 0, 0.25, 15],
  ["one that has yet to hear of its place", undefined, Infinity, 0, 0.5, 20]
])("the gap between polls: %s", (_, ahead, stillMs, lagMs, random, expected) =>
  expect(pollGap({ ahead, lagMs, movedAt: 1000 - stillMs }, 1000, random)).toBe(expected)
)
