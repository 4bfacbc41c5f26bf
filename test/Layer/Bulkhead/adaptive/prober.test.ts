import { describe, expect, it } from "vitest"
import { busy, calls, cold, down, isHeldAt, loneProbe, slotProbe, slowed, strained, tick, warm } from "./support.ts"

/** A call has waited longer than one takes. */
const pressed = { longestWait: 401 }

describe("a probe", () => {
  it.each([
    ["does not start while all is well", () => warm(), 5000, {}, false],
    ["starts with a slot if calls take over six times the base", () => slowed(610), 5000, {}, true],
    ["but not before", () => slowed(610), 4999, {}, false],
    ["slots are those of the wall clock", () => slowed(610), 2000, { wall: 5000 }, true],
    ["slowness at the same load is harder work", () => calls(warm(), { count: 300, ran: 610 }), 5000, {}, false],
    ["less slowness is no doubt", () => slowed(590), 5000, {}, false],
    [
      "it does not risk the timeout for slowness alone",
      () => Object.assign(slowed(610), { timeout: 2800 }),
      5000,
      {},
      false
    ],
    [
      "slow calls that hold others back for a second do not wait for a slot",
      () => slowed(),
      2000,
      { longestWait: 1000 },
      true
    ],
    ["but a shorter wait does", () => slowed(), 2000, { longestWait: 999 }, false],
    ["and so does slowness within the noise", () => calls(warm(), { ran: 500 }), 2000, { longestWait: 1000 }, false],
    ["a wait longer than a call is", () => warm(), 5000, { longestWait: 101 }, true],
    ["a shorter one is not", () => warm(), 5000, { longestWait: 100 }, false],
    ["it needs ten answers", () => calls(cold(), { count: 9 }), 5000, { longestWait: 101 }, false],
    ["slow calls leave slots out", () => warm(2000), 5000, { longestWait: 3000 }, false],
    ["an outage has none", () => down(), 5000, {}, false],
    ["overload is doubt", () => loneProbe(warm()), 5000, {}, true]
  ])("%s", (_, make, now, moment, isHeld) => expect(isHeldAt(make(), now, moment)).toBe(isHeld))

  it("drains from the start of the slot, however late it is noticed", () => {
    const limit = slowed()
    tick(limit, 2000, { ...pressed, wall: 5100 })
    expect(limit.opensAt(2000, 0)).toBeCloseTo(2220)
  })

  it("lets minConcurrency calls run", () => {
    const limit = warm(100, { minConcurrency: 2 })
    tick(limit, 5000, { longestWait: 101 })
    expect([1, 2].map((running) => limit.opensAt(5000, running))).toEqual([5000, 5400])
  })

  it("the first proof of overload starts one at once, and the second does not", () => {
    const [first, second] = [warm(), loneProbe(warm())].map((limit) => {
      limit.strained(1000)
      return isHeldAt(limit, 1000)
    })
    expect([first, second]).toEqual([true, false])
  })

  it("a slot replaces a lone probe", () => {
    const limit = warm()
    limit.strained(4990)
    tick(limit, 4990)
    tick(limit, 5000)
    expect(limit.opensAt(5000, 0)).toBeCloseTo(5080)
  })

  it("but not a joint one whose calls are still out", () => {
    const limit = slowed()
    tick(limit, 5000, pressed)
    tick(limit, 5320)
    limit.start(5500, 1)
    expect(isHeldAt(limit, 10_000, pressed)).toBe(false)
    expect(limit.start(10_000, 2)).toMatchObject({ isPaced: false, measuredBy: undefined })
  })

  it("an outage ends it", () => {
    const limit = slowed()
    const sent = Array.from({ length: 100 }, () => limit.start(4000, 10))
    tick(limit, 5000, pressed)
    for (const one of sent) limit.end(one, 5000, "refused", 1000)
    expect(isHeldAt(limit, 5001)).toBe(false)
  })

  it("a waiter that it delayed proves nothing", () => {
    const limit = slowed()
    tick(limit, 5000, pressed)
    limit.shed(5100, 1)
    expect(limit.isStanding(5100, 1)).toBe(false)
  })

  it("its calls are paced, and only the later ones are measured", () => {
    const limit = slowed()
    tick(limit, 5000, pressed)
    tick(limit, 5320)
    const sent = [5320, 5500].map((now) => limit.start(now, 1))
    expect(sent.map(({ isPaced, measuredBy }) => [isPaced, measuredBy !== undefined])).toEqual([
      [true, false],
      [true, true]
    ])
  })

  it("its calls leave the mean latency alone", () => expect(slotProbe(slowed(), 5000, 100).latency).toBeCloseTo(400))

  it.each([
    ["in overload, a small client keeps to its pace", "served", true, 300],
    ["unless its last probe measured nothing", "timedOut", true, 430.5],
    ["without overload, it is always measured", "served", false, 430.5]
  ])("%s", (_, signal, isOverloaded, wait) => {
    const limit = slotProbe(calls(cold(), { count: 10, load: 2, ran: 400 }), 5000, 400, signal)
    if (isOverloaded) limit.strained(10_000)
    tick(limit, 10_000, pressed)
    tick(limit, 10_321, { random: () => 0.9 })
    expect(limit.opensAt(10_321, 0)).toBeCloseTo(10_321 + wait)
  })

  it.each([
    ["in overload, a base that one probe has measured is checked in the next slot", [10_000], true, true],
    ["one that two agree on is left longer", [5000, 10_000], true, false],
    ["but not without overload", [5000, 10_000], false, true]
  ])("%s", (_, slots, isOverloaded, isHeld) => {
    const limit = warm(300)
    for (const at of slots) slotProbe(isOverloaded ? strained(limit, at) : limit, at, 300)
    if (isOverloaded) limit.strained(14_000)
    expect(isHeldAt(limit, 15_000, { longestWait: 1000 })).toBe(isHeld)
  })
})

describe("what a probe shows", () => {
  it.each([
    ["latency that falls with the load proves overload", () => slotProbe(slowed(), 5000, 100), 9],
    ["latency that stays is harder work, and the new base", () => slotProbe(slowed(), 5000, 400), 60],
    ["so is a fall to no less than 1 in 1.3", () => slotProbe(slowed(), 5000, 310), 60],
    ["calls that timed out show nothing", () => slotProbe(slowed(), 5000, 100, "timedOut"), 60]
  ])("%s", (_, make, expected) => expect(calls(make(), { at: 6000, load: 20, ran: 400 }).limit).toBe(expected))

  it.each([
    ["slowness for a second is overload", 4000, 9],
    ["slowness for less may be a pause", 4001, 60]
  ])("%s", (_, quickAt, expected) => {
    const limit = calls(warm(), { at: quickAt - 100 })
    calls(limit, { at: 4000, load: 20, ran: 500 })
    calls(limit, { at: 4500, count: 300, load: 20, ran: 400 })
    expect(calls(slotProbe(limit, 5000, 100), { at: 6000, load: 20, ran: 400 }).limit).toBe(expected)
  })

  it("a joint probe raises the base", () => {
    const limit = slotProbe(slowed(), 5000, 400)
    limit.strained(6000)
    // The base is 340 ms: four calls of 400, and the guess of 100.
    expect(calls(limit, { at: 6000, load: 20, ran: 400 }).limit).toBe(25)
  })

  it.each([
    ["a lone probe lowers the base", 40, 8],
    ["and leaves it if it measured nothing", undefined, 16]
  ])("%s", (_, ran, expected) => expect(calls(loneProbe(warm(), ran), { at: 1000 }).limit).toBe(expected))

  it("a lone probe of two calls gives their mean", () => {
    const limit = warm()
    limit.strained(100)
    tick(limit, 100)
    tick(limit, 180)
    calls(limit, { at: 300, count: 2, ran: 40 })
    tick(limit, 700)
    expect(calls(limit, { at: 1000 }).limit).toBe(8)
  })
})

describe("a fall in latency with no backlog, in a probe that ends at 6300", () => {
  it.each([
    ["proves overload if five calls straight after are slow again", 6300, 5, 700, true],
    ["but not four", 6300, 4, 700, false],
    ["nor quick ones", 6300, 5, 100, false],
    ["nor later ones", 6500, 5, 700, false]
  ])("%s", (_, at, count, ran, isCut) => {
    const limit = slowed(700)
    tick(limit, 5000, { running: 20 })
    tick(limit, 5560)
    calls(limit, { at: 5900, count: 4 })
    tick(limit, 6300)
    expect(calls(limit, { at, count, load: 20, ran }).limit < 20).toBe(isCut)
  })
})

describe("a verdict of a queue, at 6000", () => {
  it.each([
    ["holds for a second", 6999, 0, true],
    ["and then lapses", 7000, 0, false],
    ["unless calls have waited for over half the base meanwhile", 7899, 51, true],
    ["a shorter wait does not renew it", 7000, 50, false]
  ])("%s", (_, now, longestWait, holds) => {
    const limit = slotProbe(slowed(), 5000, 100)
    tick(limit, 6900, { longestWait })
    expect(calls(limit, { at: now - 400, load: 20, ran: 400 }).limit).toBe(holds ? 9 : 28)
  })
})

describe("when overload has cut 1,000 calls a second to a few, and they take 400 ms", () => {
  const cut = () => calls(strained(busy(), 4000), { at: 4000, count: 1000, ran: 400 })

  it("a probe that finds them as slow shows that work has become harder, and the rate comes back", () => {
    const limit = cut()
    expect(limit.limit).toBe(6)
    // The earlier rate, faded by two rounds to 72%, for 400 ms.
    expect(slotProbe(limit, 5000, 400).limit).toBe(289)
    expect(calls(limit, { at: 6000, load: 289, ran: 400 }).limit).toBeGreaterThanOrEqual(289)
  })

  it("one that finds them quicker keeps the cut", () => expect(slotProbe(cut(), 5000, 250).limit).toBeLessThan(15))
})

describe("when half the calls are refused", () => {
  /** The lone probe at 2000 measures 20 calls. Gives the limit once the same mix has gone on for a while. */
  const limitAfter = (isRefusedInProbe) => {
    const limit = warm()
    const mix = (at, isRefused) => {
      for (let call = 0; call < 21; call++)
        calls(limit, { at: at + call, signal: isRefused && call % 2 === 1 ? "refused" : "served" })
    }
    mix(1800, true)
    tick(limit, 2000)
    tick(limit, 2080)
    mix(2200, isRefusedInProbe)
    tick(limit, 3500)
    mix(3500, true)
    return limit.limit
  }

  it("refusals that a probe ends are overload", () => expect(limitAfter(false)).toBeLessThan(16))
  it("refusals that go on at any load are not", () => expect(limitAfter(true)).toBeGreaterThan(40))
})
