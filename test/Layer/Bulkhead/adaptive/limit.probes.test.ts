import { describe, expect, it } from "vitest"
import { calls, cold, down, isHeldAt, loneProbe, slotProbe, slowed, tick, warm } from "./support.ts"

describe("a probe", () => {
  it.each([
    ["does not start while all is well", () => warm(), 5000, {}, false],
    ["starts with a slot if calls have slowed", () => slowed(), 5000, {}, true],
    ["but not before", () => slowed(), 4999, {}, false],
    ["slots are those of the wall clock", () => slowed(), 2000, { wall: 5000 }, true],
    ["slowness within the noise is no doubt", () => calls(warm(), { ran: 500 }), 5000, {}, false],
    ["a wait longer than a call is", () => warm(), 5000, { longestWait: 101 }, true],
    ["a shorter one is not", () => warm(), 5000, { longestWait: 100 }, false],
    ["it needs ten answers", () => calls(cold(), { count: 9 }), 5000, { longestWait: 101 }, false],
    ["slow calls leave slots out", () => warm(2000), 5000, { longestWait: 3000 }, false],
    ["an outage has none", () => down(), 5000, {}, false],
    ["overload is doubt", () => loneProbe(warm()), 5000, {}, true]
  ])("%s", (_, make, now, moment, isHeld) => expect(isHeldAt(make(), now, moment)).toBe(isHeld))

  it("drains from the start of the slot, however late it is noticed", () => {
    const limit = slowed()
    tick(limit, 2000, { wall: 5100 })
    expect(limit.opensAt(2000, 0)).toBeCloseTo(2220)
  })

  it("lets minConcurrency calls run", () => {
    const limit = warm(100, { minConcurrency: 2 })
    tick(limit, 5000, { longestWait: 101 })
    expect([1, 2].map((running) => limit.opensAt(5000, running))).toEqual([5000, 5400])
  })

  it("the first proof of overload starts one at once, and the second does not", () => {
    const [first, second] = [warm(), loneProbe(warm())].map((limit) => {
      limit.shed(1000, 1)
      return isHeldAt(limit, 1000)
    })
    expect([first, second]).toEqual([true, false])
  })

  it("a slot replaces a lone probe", () => {
    const limit = warm()
    limit.shed(4990, 1)
    tick(limit, 4990)
    tick(limit, 5000)
    expect(limit.opensAt(5000, 0)).toBeCloseTo(5080)
  })

  it("but not a joint one whose calls are still out", () => {
    const limit = slowed()
    tick(limit, 5000)
    tick(limit, 5320)
    limit.start(5500, 1)
    expect(isHeldAt(limit, 10_000)).toBe(false)
    expect(limit.start(10_000, 2)).toMatchObject({ isPaced: false, measuredBy: undefined })
  })

  it("an outage ends it", () => {
    const limit = slowed()
    const sent = Array.from({ length: 100 }, () => limit.start(4000, 10))
    tick(limit, 5000)
    for (const one of sent) limit.end(one, 5000, "refused", 1000)
    expect(isHeldAt(limit, 5001)).toBe(false)
  })

  it("a waiter that it delayed proves nothing", () => {
    const limit = slowed()
    tick(limit, 5000)
    limit.shed(5100, 1)
    expect(limit.isStanding(5100, 1)).toBe(false)
  })

  it("its calls are paced, and only the later ones are measured", () => {
    const limit = slowed()
    tick(limit, 5000)
    tick(limit, 5320)
    const sent = [5320, 5500].map((now) => limit.start(now, 1))
    expect(sent.map(({ isPaced, measuredBy }) => [isPaced, measuredBy !== undefined])).toEqual([
      [true, false],
      [true, true]
    ])
  })

  it("its calls leave the mean latency alone", () => expect(slotProbe(slowed(), 5000, 100).latency).toBeCloseTo(400))

  it.each([
    ["a small client keeps to its pace", (limit) => limit, 10_000 + 320 + 1 + 300],
    [
      "unless its last probe measured nothing",
      (limit) => slotProbe(limit, 5000, 400, "timedOut"),
      10_000 + 320 + 1 + 270
    ],
    ["a probe that measured something changes nothing", (limit) => slotProbe(limit, 5000, 400), 10_000 + 320 + 1 + 300]
  ])("%s", (_, before, at) => {
    const limit = before(calls(cold(), { count: 10, load: 1, ran: 400 }))
    tick(limit, 10_000, { longestWait: 1000 })
    tick(limit, 10_321, { random: () => 0.9 })
    expect(limit.opensAt(10_321, 0)).toBeCloseTo(at)
  })

  it.each([
    ["in overload, a base that one probe has measured is checked in the next slot", [10_000], true, true],
    ["one that two agree on is left longer", [5000, 10_000], true, false],
    ["but not without overload", [5000, 10_000], false, true]
  ])("%s", (_, slots, isOverloaded, isHeld) => {
    const limit = warm(300)
    for (const at of slots) slotProbe(limit, at, 300)
    if (isOverloaded) limit.shed(14_000, 1)
    expect(isHeldAt(limit, 15_000, { longestWait: 1000 })).toBe(isHeld)
  })
})

describe("what a probe shows", () => {
  it.each([
    ["latency that falls with the load proves overload", () => slotProbe(slowed(), 5000, 100), 6],
    ["latency that stays is harder work, and the new base", () => slotProbe(slowed(), 5000, 400), 60],
    ["so is a fall to no less than 1 in 1.3", () => slotProbe(slowed(), 5000, 310), 60],
    ["calls that timed out show nothing", () => slotProbe(slowed(), 5000, 100, "timedOut"), 60]
  ])("%s", (_, make, expected) => expect(calls(make(), { at: 6000, ran: 400 }).limit).toBe(expected))

  it.each([
    ["slowness for a second is overload", 4000, 6],
    ["slowness for less may be a pause", 4001, 60]
  ])("%s", (_, quickAt, expected) => {
    const limit = calls(warm(), { at: quickAt - 100 })
    calls(limit, { at: 4000, ran: 500 })
    calls(limit, { at: 4500, count: 300, ran: 400 })
    expect(calls(slotProbe(limit, 5000, 100), { at: 6000, ran: 400 }).limit).toBe(expected)
  })

  it("a joint probe raises the base", () => {
    const limit = slotProbe(slowed(), 5000, 400)
    limit.shed(6000, 1)
    // The base is 340 ms: four calls of 400, and the guess of 100.
    expect(calls(limit, { at: 6000, ran: 400 }).limit).toBe(14)
  })

  it.each([
    ["a lone probe lowers the base", 40, 8],
    ["and leaves it if it measured nothing", undefined, 16]
  ])("%s", (_, ran, expected) => expect(calls(loneProbe(warm(), ran), { at: 1000 }).limit).toBe(expected))

  it("a lone probe of two calls gives their mean", () => {
    const limit = warm()
    limit.shed(100, 1)
    tick(limit, 100)
    tick(limit, 180)
    calls(limit, { at: 300, count: 2, ran: 40 })
    tick(limit, 700)
    expect(calls(limit, { at: 1000 }).limit).toBe(8)
  })
})
