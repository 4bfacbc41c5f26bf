import { describe, expect, it } from "vitest"
import { AdaptiveLimit } from "../../../../src/Layer/Bulkhead/adaptive/limit.ts"

const unbounded = { minConcurrency: 1, maxConcurrency: 10_000 }

const tick = (limit, now, rest = {}) =>
  limit.advance({ now, wall: now, running: 0, longestWait: 0, random: () => 0, ...rest })

const cold = (bounds = {}) => {
  const limit = new AdaptiveLimit({ ...unbounded, ...bounds })
  tick(limit, 0)
  return limit
}

/** `count` calls start at `at`, each with `load` in flight, and end `ran` later. */
const calls = (limit, { at = 0, count = 1, load = 10, ran = 100, signal = "served" }) => {
  const sent = Array.from({ length: count }, () => limit.start(at, load))
  for (const one of sent) limit.end(one, at + ran, signal, ran)
  return limit
}

/** Has seen ten calls with ten in flight, and no sign of strain. */
const opening = (ran = 100, bounds = {}) => calls(cold(bounds), { count: 10, ran })

/** The same, as if it had once seen calls slow down. At 100 ms, its limit is 60, and would be 16 in overload. */
const warm = (ran = 100, bounds = {}) => Object.assign(opening(ran, bounds) as any, { isOpening: false })

/** Its latency has risen to 400 ms by `at`, which proves nothing. */
const slowed = (at = 1000) => calls(warm(), { at: at - 400, count: 300, ran: 400 })

/** Its calls of 100 ms have been refused until 1000. */
const down = (bounds = {}) => calls(warm(100, bounds), { at: 1000, count: 100, ran: 0, signal: "refused" })

const isHeldAt = (limit, now, rest = {}) => {
  tick(limit, now, rest)
  return limit.opensAt(now, 0) > now
}

/** A waiter is shed at 100, and the lone probe that follows measures one call, or none. It is over at 700. */
const loneProbe = (limit, ran?: number) => {
  limit.shed(100, 1)
  tick(limit, 100)
  tick(limit, 180)
  if (ran !== undefined) calls(limit, { at: 300, ran })
  tick(limit, 700)
  return limit
}

/** The probe of the slot that begins at `at` measures four calls. It is over a second later. */
const slotProbe = (limit, at, ran, signal = "served") => {
  tick(limit, at, { longestWait: 1000 })
  tick(limit, at + 320)
  calls(limit, { at: at + 500, count: 4, ran, signal })
  tick(limit, at + 1000)
  return limit
}

describe("the limit", () => {
  it.each([
    ["starts at 20", () => cold(), 20],
    ["or at maxConcurrency, if that is less", () => cold({ maxConcurrency: 5 }), 5],
    ["or at minConcurrency, if that is more", () => cold({ minConcurrency: 50 }), 50],
    ["grows to several times what is in use", () => warm(), 60],
    ["but not past maxConcurrency", () => warm(100, { maxConcurrency: 30 }), 30],
    ["takes no more than itself to be in use", () => calls(cold(), { load: 500 }), 120],
    ["does not fall when use does", () => calls(warm(), { count: 50, load: 1 }), 60],
    ["nor for slowness alone", () => slowed(), 60],
    ["calls that take no time open it fully", () => warm(0), 10_000],
    [
      "with nothing but refusals, it is the share of the load served",
      () => calls(cold(), { load: 8, signal: "refused" }),
      6
    ],
    ["an outage brings it down to 1", () => down(), 1],
    ["or to minConcurrency", () => down({ minConcurrency: 3 }), 3]
  ])("%s", (_, make, expected) => expect(make().limit).toBe(expected))

  it("follows new bounds at once", () => {
    const limit = warm()
    limit.setBounds({ ...unbounded, maxConcurrency: 7 })
    expect(limit.limit).toBe(7)
  })

  it("learns nothing from a call that says nothing of load", () => {
    const limit = cold()
    limit.end(limit.start(0, 10), 100, undefined, 100)
    expect([limit.limit, limit.latency]).toEqual([20, 0])
  })

  it("falls when latency nears the timeout", () => {
    const limit = warm()
    limit.timeout = 500
    // 25 calls a second for 130 ms, and 3 more.
    expect(calls(limit, { count: 300, ran: 400 }).limit).toBe(6)
  })

  it("rests on the mean of the first ten calls, and no more", () => {
    const limit = Object.assign(calls(calls(cold(), { count: 9 }), { ran: 1000 }), { isOpening: false })
    limit.shed(1000, 1)
    // The base is 190 ms. The eleventh call makes the mean 271 ms.
    expect(calls(limit, { ran: 1000 }).limit).toBe(12)
  })
})

describe("until the dependency first slows", () => {
  it("the limit doubles, even for calls that take most of the timeout", () => {
    const limit = Object.assign(cold(), { timeout: 1000 })
    expect([20, 40].map((load) => calls(limit, { count: 400, load, ran: 750 }).limit)).toEqual([40, 80])
  })

  it.each([
    ["a shed waiter proves nothing", opening, 60],
    ["but afterwards it does", () => calls(slowed(), { count: 300 }), 16]
  ])("%s", (_, make, expected) => {
    const limit = make()
    limit.shed(2000, 1)
    expect(calls(limit, { at: 2000 }).limit).toBe(expected)
  })
})

describe("a call that times out after a second", () => {
  it.each([
    ["is a stray if a later one was served quickly", 2001, 100, 100],
    ["but not if that was sent with it", 2000, 100, 190],
    ["nor if calls now take a third as long", 2001, 1100, 271]
  ])("%s", (_, at, ran, latency) => {
    const limit = warm()
    const hung = limit.start(2000, 10)
    calls(limit, { at, ran })
    limit.end(hung, 3200, "timedOut", 1000)
    expect(limit.latency).toBeCloseTo(latency, -1)
  })
})

describe("a caller who leaves at 2000, where answers take 100 ms", () => {
  it.each([
    ["was let down if nothing has been served for two round trips", 1799, 101, false, 1],
    ["but not sooner", 1800, 101, false, 0],
    ["nor if it gave no time for an answer", 1000, 100, false, 0],
    ["nor if others are served", 1000, 500, true, 0]
  ])("%s", (_, firstSent, lasted, isServing, kept) => {
    const limit = warm()
    limit.start(firstSent, 1)
    if (isServing) calls(limit, { at: 1800 })
    limit.abandon(limit.start(1950, 2), 2000, lasted)
    expect(limit.keptPermits(2000)).toBe(kept)
  })
})

it("before any answer, a refusal keeps its permit for 100 ms", () => {
  const limit = calls(cold(), { ran: 1, signal: "refused" })
  expect([limit.keptPermits(99), limit.keptPermits(100)]).toEqual([1, 0])
})

describe("after a waiter is shed at 10 s", () => {
  it.each([
    ["the limit fits the dependency for 5 s", 100, 14_999, 16],
    ["and then grows again", 100, 15_000, 60],
    ["slow calls keep the proof for four round trips", 2000, 17_999, 16],
    ["and no longer", 2000, 18_000, 30]
  ])("%s", (_, ran, endsAt, expected) => {
    const limit = warm(ran)
    limit.shed(10_000, 1)
    expect(calls(limit, { at: endsAt - ran, ran }).limit).toBe(expected)
  })

  it.each([
    ["its priority's queue stands for a second", 100, 10_999, 1, true, 100],
    ["and is then patient again", 100, 11_000, 1, false, 1000],
    ["with slow calls it stands for four round trips", 500, 11_999, 1, true, 500],
    ["other priorities stay patient", 100, 10_000, 2, false, 1000]
  ])("%s", (_, ran, now, rank, isStanding, patience) => {
    const limit = warm(ran)
    limit.shed(10_000, 1)
    expect([limit.isStanding(now, rank), limit.patience(now, rank)]).toEqual([isStanding, patience])
  })
})

describe("opensAt, at 1000", () => {
  it.each([
    ["a call may start below the limit", () => cold(), 19, 1000],
    ["at the limit, one must end first", () => cold(), 20, Infinity],
    ["in an outage, refusals keep the only permit", () => down(), 0, 1100],
    ["minConcurrency calls may run all the same", () => down({ minConcurrency: 3 }), 2, 1000],
    ["but no more", () => down({ minConcurrency: 3 }), 3, Infinity]
  ])("%s", (_, make, running, at) => expect(Math.max(1000, make().opensAt(1000, running))).toBe(at))

  it.each([
    ["in an outage, calls are five round trips apart", () => down(), 2500],
    ["with no latency known, they are not", () => calls(cold(), { count: 50, signal: "refused" }), 2000]
  ])("%s", (_, make, at) => {
    const limit = make()
    tick(limit, 2000)
    limit.start(2000, 1)
    expect(limit.opensAt(2000, 0)).toBe(at)
  })
})

describe("a call that starts at 1000, where answers take 100 ms", () => {
  it.each([
    ["keeps its permit if it is refused", "refused", 10, 1099, 1],
    ["until an answer would have come", "refused", 10, 1100, 0],
    ["but not if it is served", "served", 10, 1010, 0],
    ["or timed out", "timedOut", 10, 1010, 0]
  ])("%s", (_, signal, ran, now, kept) => expect(calls(warm(), { at: 1000, ran, signal }).keptPermits(now)).toBe(kept))

  const refusedAt = (...starts) => {
    const limit = warm(100, { maxConcurrency: 3 })
    for (const at of starts) calls(limit, { at, ran: 1050 - at, signal: "refused" })
    return limit
  }

  it("kept permits come free one by one", () => {
    const limit = refusedAt(1000, 1020)
    expect([1, 2, 3].map((running) => limit.opensAt(1050, running))).toEqual([1100, 1120, Infinity])
  })

  it("and in the order of the refusals", () => expect(refusedAt(1020, 1010).keptPermits(1115)).toBe(2))

  it.each([
    ["a kept permit counts as load", 1099, 3],
    ["until it is free", 1100, 2]
  ])("%s", (_, now, load) => {
    const limit = refusedAt(1000, 1020)
    tick(limit, now)
    expect(limit.start(now, 1).load).toBe(load)
  })

  it("a refusal as slow as an answer keeps none", () => expect(refusedAt(950).start(1050, 1).load).toBe(1))
})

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

describe("an idle limit", () => {
  const slowAndDown = () => calls(warm(4000), { at: 5000, count: 100, ran: 0, signal: "refused" })
  it.each([
    ["remembers an outage for 30 s", down, 31_000, 0, 1, 100],
    ["and then starts over", down, 31_001, 0, 20, 0],
    ["but not while a call runs", down, 31_001, 1, 1, 100],
    ["slow calls remember it for ten round trips", slowAndDown, 45_000, 0, 1, 4000],
    ["and no longer", slowAndDown, 45_001, 0, 20, 0],
    ["a limit that has grown is kept", () => warm(), 600_000, 0, 60, 100],
    ["so is one that has not fallen", () => calls(cold(), { load: 1 }), 600_000, 0, 20, 100]
  ])("%s", (_, make, now, running, expected, latency) => {
    const limit = make()
    tick(limit, now, { running })
    expect([limit.limit, limit.latency]).toEqual([expected, latency])
  })

  it("that has started over has first calls again, and probes at the first proof", () => {
    const limit = calls(loneProbe(warm()), { at: 1000 })
    tick(limit, 60_000)
    expect(limit.start(60_000, 1).isFirst).toBe(true)
    calls(limit, { at: 60_000, count: 10 }).shed(60_100, 1)
    expect(isHeldAt(limit, 60_100)).toBe(false)
    calls(limit, { at: 60_000, count: 50, ran: 400 }).shed(60_100, 1)
    expect(isHeldAt(limit, 60_100)).toBe(true)
  })
})
