import { describe, expect, it } from "vitest"
import {
  isTooLate,
  loadSignalOf,
  mayHandOn,
  mostPermitsFor,
  onArrival,
  queueSizeFor,
  takesReserve
} from "../../../src/Layer/Bulkhead/rules.ts"

it("a queue is as long as given, and an adaptive one holds 10,000", () =>
  expect([3, 0, undefined].map((queue) => queueSizeFor({ queue }))).toEqual([3, 0, 10_000]))

describe("onArrival, with 2 permits and 2 places", () => {
  it.each<any>([
    ["a free permit is taken", { running: 1 }, {}, "run"],
    ["also by a call that may not wait", { running: 1 }, { maxWait: 0 }, "run"],
    ["with none free, the call waits", {}, {}, "queue"],
    ["also above a limit that was lowered", { running: 3 }, {}, "queue"],
    ["the last place is taken", { queued: 1 }, {}, "queue"],
    ["a maxWait of 0 never queues", {}, { maxWait: 0 }, "full"],
    ["in a full queue, it can only take another's place", { queued: 2 }, {}, "crowded"],
    ["a queue of 0 is always full", {}, { queue: 0 }, "crowded"],
    ["an adaptive queue has more places", { queued: 2 }, { queue: undefined }, "queue"]
  ])("%s", (_, occupancy, settings, arrival) =>
    expect(onArrival({ limit: 2, running: 2, queued: 0, ...occupancy }, { queue: 2, maxWait: 100, ...settings })).toBe(
      arrival
    )
  )

  it("a call needs all of its permits", () =>
    expect(onArrival({ limit: 2, running: 1, queued: 0 }, { queue: 2, maxWait: 100 }, 2)).toBe("queue"))
})

describe("takesReserve", () => {
  it.each([
    ["the last 3 of 16 permits are kept from a tenant with half of them", 16, 13, 8, 1, 1, true],
    ["but no more", 16, 12, 12, 1, 1, false],
    ["a heavy call reaches them sooner", 16, 12, 12, 1, 2, true],
    ["a tenant with less than its share may have them", 16, 15, 5, 2, 1, false],
    ["a share is less among more tenants", 16, 15, 4, 3, 1, true],
    ["at most half the permits are kept", 3, 1, 1, 2, 1, false],
    ["a tenant with none is never held off", 1, 0, 0, 0, 1, false]
  ])("%s", (_, limit, running, held, holders, permits, takes) =>
    expect(takesReserve({ limit, running }, held, holders, permits)).toBe(takes)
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
