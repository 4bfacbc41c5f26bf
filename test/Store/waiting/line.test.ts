import { expect, it } from "vitest"
import {
  aheadFor,
  aheadOf,
  leasesDue,
  liveIn,
  LONGEST_LINE,
  standsFor,
  withPlace
} from "../../../src/Store/waiting/line.ts"

const place = (id, wants = 1, until = 100) => ({ id, until, lagMs: 0, wants: [wants] })
const lineOf = (text) => text.split("").map((id) => place(id))
const idsOf = (line) => line.map(({ id }) => id).join("")

it.each([
  [0, 200],
  [66, 200],
  [100, 300],
  [5000, 1000]
])("a round trip of %i ms books %i ms ahead", (lagMs, expected) => expect(aheadFor(lagMs)).toBe(expected))

it.each([
  [9, "ab"],
  [10, "b"],
  [20, ""]
])("of places that lapse at 10 and 20, those live at %i are '%s'", (now, expected) =>
  expect(idsOf(liveIn([place("a", 1, 10), place("b", 1, 20)], now))).toBe(expected)
)

it.each([
  ["a", ""],
  ["c", "ab"],
  ["x", "abc"],
  [undefined, "abc"]
])("in abc, ahead of %s is '%s'", (id, expected) => expect(idsOf(aheadOf(lineOf("abc"), id))).toBe(expected))

it.each([
  ["a", false, "abc"],
  ["a", true, "bca"],
  ["x", false, "abcx"],
  ["x", true, "abcx"]
])("in abc, %s asks again (served: %s), which gives %s", (id, wasServed, expected) => {
  const line = withPlace(lineOf("abc"), place(id, 7), wasServed)
  expect([idsOf(line), line.find((each) => each.id === id)!.wants]).toEqual([expected, [7]])
})

it.each([
  ["no place, and none wanted", undefined, undefined, true],
  ["a newcomer", undefined, place("a"), false],
  ["one that leaves", place("a"), undefined, false],
  ["the same place", place("a"), place("a"), true],
  ["another round trip", place("a"), { ...place("a"), lagMs: 7 }, true],
  ["an earlier end", place("a"), place("a", 1, -900), true],
  ["a gain of 249 ms", place("a"), place("a", 1, 349), true],
  ["a gain of 250 ms", place("a"), place("a", 1, 350), false],
  ["more leases", place("a"), place("a", 2), false],
  ["fewer leases", place("a", 2), place("a"), false]
])("whether the stored place will do: %s", (_, stored, wanted, expected) =>
  expect(standsFor(stored, wanted)).toBe(expected)
)

it("a full line takes no newcomer, and loses nobody who is served", () => {
  const full = Array.from({ length: LONGEST_LINE }, (_, index) => place(String(index)))
  expect(withPlace(full, place("x"), false)).toEqual(full)
  expect(withPlace(full, full[0]!, true)).toEqual([...full.slice(1), full[0]])
})

it.each([
  ["alone, all that fit", [], "a", [1, 1, 1], 2, 2],
  ["none is free", [], "a", [1], 0, 0],
  ["the limit has shrunk", [], "a", [1], -2, 0],
  ["no calls", [], "a", [], 3, 0],
  ["the first of two gets half, rounded up", lineOf("ab"), "a", [1, 1, 1, 1], 5, 3],
  ["the second gets the rest", lineOf("ab"), "b", [1, 1, 1, 1], 5, 2],
  ["the last lease is for the first", lineOf("ab"), "b", [1], 1, 0],
  ["a call without a place leaves one for each", lineOf("ab"), undefined, [1], 2, 0],
  ["and takes what is over", lineOf("ab"), undefined, [1], 3, 1],
  ["a first call may exceed the share", lineOf("ab"), "a", [3, 1], 4, 1],
  ["a large call holds up other processes", [place("a", 4), place("b")], "b", [1], 4, 0],
  ["and the calls behind it", [], "a", [1, 3, 1], 3, 1]
])("leases due: %s", (_, line, id, calls, free, expected) => expect(leasesDue(line, id, calls, free)).toBe(expected))
