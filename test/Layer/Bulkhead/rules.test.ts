import { describe, expect, it } from "vitest"
import {
  isTooLate,
  loadSignalOf,
  mayHandOn,
  mostPermitsFor,
  onArrival,
  queueSizeFor
} from "../../../src/Layer/Bulkhead/rules.ts"

it("a queue is as long as given, and an adaptive one holds 10,000", () =>
  expect([3, 0, undefined].map((queue) => queueSizeFor({ queue }))).toEqual([3, 0, 10_000]))

describe("onArrival of rank 2, with 2 permits and 2 places", () => {
  it.each<any>([
    ["a free permit is taken", { running: 1 }, {}, "run"],
    ["also by a call that may not wait", { running: 1 }, { maxWait: 0 }, "run"],
    ["with none free, the call waits", {}, {}, "queue"],
    ["also above a limit that was lowered", { running: 3 }, {}, "queue"],
    ["the last place is taken without displacing", { queued: 1, lowestRank: 1 }, {}, "queue"],
    ["a maxWait of 0 never queues", {}, { maxWait: 0 }, "full"],
    ["a full queue sheds a lower priority", { queued: 2, lowestRank: 1 }, {}, "displace"],
    ["but not the same priority", { queued: 2, lowestRank: 2 }, {}, "full"],
    ["nor a higher one", { queued: 2, lowestRank: 3 }, {}, "full"],
    ["without a queue there is nobody to displace", {}, { queue: 0 }, "full"],
    ["an adaptive queue follows the limit", { queued: 2, lowestRank: 2 }, { queue: undefined }, "queue"]
  ])("%s", (_, occupancy, settings, arrival) =>
    expect(
      onArrival({ limit: 2, running: 2, queued: 0, ...occupancy }, { queue: 2, maxWait: 100, ...settings }, 2)
    ).toBe(arrival)
  )
})

describe("isTooLate, at 1000", () => {
  it.each([
    ["any time left will do for a fixed limit", 1001, 0, false],
    ["none left is too late", 1000, 0, true],
    ["more than a call takes will do", 1051, 50, false],
    ["just what a call takes is too late", 1050, 50, true],
    ["no deadline is never too late", Infinity, 50, false]
  ])("%s", (_, deadline, latency, late) => expect(isTooLate(deadline, 1000, latency)).toBe(late))
})

describe("loadSignalOf", () => {
  it.each([
    ["a success was served", "success", true, "served"],
    ["a timeout is one, with or without a hint", "timeout", false, "timedOut"],
    ["a failure that turns the call away is a refusal", "failure", true, "refused"],
    ["another failure says nothing of load", "failure", false, undefined],
    ["nor does an ignored outcome, even with a hint to wait", "ignored", true, undefined]
  ] as const)("%s", (_, verdict, isRefusal, signal) => expect(loadSignalOf(verdict, isRefusal)).toBe(signal))
})

it("one call can have all the permits, or as many as an adaptive limit can reach", () =>
  expect([3, "adaptive"].map((concurrency: any) => mostPermitsFor({ concurrency, maxConcurrency: 50 }))).toEqual([
    3, 50
  ]))

describe("a shared permit of 10 is handed on", () => {
  const link = (changes) => ({ lagMs: 1, rivalLagMs: 1, rivals: 1, ...changes })

  it.each([
    ["for 300 ms by a process that has more than its share", 5, {}, 300],
    ["for four times as long by one that has just its share", 4, {}, 1200],
    ["which is less among more rivals", 3, { rivals: 2 }, 300],
    ["and all of them with no rival", 9, { rivals: 0 }, 1200],
    ["for 25 round trips of a slow link", 5, { lagMs: 40 }, 1000],
    ["or of a rival's", 5, { rivalLagMs: 80 }, 2000]
  ])("%s", (_, running, changes, tenure) =>
    expect([tenure - 1, tenure].map((age) => mayHandOn(age, { limit: 10, running }, link(changes)))).toEqual([
      true,
      false
    ])
  )

  it("never past a limit that has been lowered", () =>
    expect(mayHandOn(0, { limit: 10, running: 10 }, link({}))).toBe(false))
})
