import { describe, expect, it } from "vitest"
import { AdaptiveLimit } from "../../../../src/Layer/Bulkhead/adaptive/limit.ts"
import { busy, calls, cold, down, isHeldAt, loneProbe, slowed, strained, tick, unbounded, warm } from "./support.ts"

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
    ["grows if calls are over three times slower at the same load", () => calls(warm(), { count: 300, ran: 400 }), 62],
    ["calls that take no time open it fully", () => warm(0), 10_000],
    ["refusals in the first second leave it alone", () => calls(cold(), { load: 8, ran: 999, signal: "refused" }), 20],
    [
      "after that, it is the share of the load served",
      () => calls(cold(), { load: 8, ran: 1000, signal: "refused" }),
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

  it.each([
    // 50 calls a second for 130 ms, and 2 more, rounded up.
    ["falls when latency nears the timeout while calls are held back", 500, 101, 9],
    ["but not if none are", 500, 99, 60],
    ["nor at less than 70% of the timeout", 600, 201, 60]
  ])("%s", (_, timeout, longestWait, expected) => {
    const limit = Object.assign(slowed(), { timeout })
    const sent = limit.start(1000, 20)
    tick(limit, 1400, { longestWait })
    limit.end(sent, 1400, "served", 400)
    expect(limit.limit).toBe(expected)
  })

  it("rests on the mean of the first ten calls, and no more", () => {
    const limit = strained(calls(calls(cold(), { count: 9 }), { ran: 400 }), 1000)
    // The base is 130 ms. The eleventh call makes the mean 157 ms.
    expect(calls(limit, { ran: 400 }).limit).toBe(14)
  })
})

describe("without proof of overload", () => {
  it("the limit doubles, even for calls that take most of the timeout", () => {
    const limit = Object.assign(cold(), { timeout: 1000 })
    expect([20, 40].map((load) => calls(limit, { count: 400, load, ran: 750 }).limit)).toEqual([40, 80])
  })

  it.each([
    ["a shed waiter proves nothing", warm],
    ["even when calls have slowed", slowed]
  ])("%s", (_, make) => {
    const limit = make()
    limit.shed(2000, 1)
    expect(calls(limit, { at: 2000 }).limit).toBe(60)
  })

  it("slow calls open the limit to those that wait", () => {
    const limit = cold()
    tick(limit, 0, { queued: 100 })
    expect(calls(limit, { load: 20, ran: 3000 }).limit).toBe(120)
  })
})

describe("a full window", () => {
  it("lets calls pass at 1.5 times the rate that was served, and grows with them", () => {
    const limit = busy()
    const full = limit.limit
    limit.start(2000, full)
    expect(limit.opensAt(2000, full)).toBeCloseTo(2000 + 1 / 1.5)
    limit.start(2001, full + 1)
    expect(limit.limit).toBe(full + 1)
  })

  it.each([
    ["but not in overload", () => strained(busy(), 2000)],
    ["nor past maxConcurrency", () => busy({ maxConcurrency: 200 })],
    ["nor before a rate is known", () => warm()]
  ])("%s", (_, make) => {
    const limit = make()
    expect(limit.opensAt(2000, limit.limit)).toBe(Infinity)
  })

  it("doubles in each sixteenth of the timeout until the first answer", () => {
    const limit = Object.assign(cold(), { timeout: 16_000 })
    limit.start(500, 1)
    expect([39, 79].map((running) => limit.opensAt(500, running))).toEqual([1500, 2500])
  })
})

describe("a waiter's patience at 2000, where answers take 100 ms", () => {
  const unanswered = () => {
    const limit = warm()
    limit.start(1700, 10)
    return limit
  }
  it.each([
    ["is a second, even in a standing queue, while the window can grow", () => warm(), 1000],
    ["or ten times as long as nothing has been answered", unanswered, 3000],
    ["in overload, a standing queue waits as long as a call takes", () => strained(unanswered(), 2000), 100],
    ["so it does at maxConcurrency", () => warm(100, { maxConcurrency: 60 }), 100]
  ])("%s", (_, make, patience) => expect(make().patience(2000, true)).toBe(patience))
})

describe("after ten calls in a row that ran alone", () => {
  const alone = (count) => calls(down(), { at: 2000, count, load: 1, ran: 100, signal: "refused" })

  it("an outage puts no gap between calls, and a lone waiter is not shed", () => {
    expect([10, 11].map((count) => isHeldAt(alone(count), 2100))).toEqual([true, false])
    expect([9, 10].map((count) => alone(count).patience(2000, true, true))).toEqual([100, Infinity])
    expect(alone(10).patience(2000, true, false)).toBe(100)
  })

  it.each([
    ["no probe starts", {}, false],
    ["until two calls overlap", { running: 1, queued: 1 }, true]
  ])("%s", (_, moment, isHeld) =>
    expect(isHeldAt(strained(calls(warm(), { count: 10, load: 1 }), 1000), 1000, moment)).toBe(isHeld)
  )
})

it("a caller is taken to be sequential until two calls overlap", () => {
  const limit = calls(cold(), { count: 3, load: 1, ran: 1000, signal: "timedOut" })
  expect(limit.patience(1000, false, true)).toBe(Infinity)
  tick(limit, 1000, { running: 1, queued: 1 })
  expect(limit.patience(1000, false, true)).toBeLessThan(Infinity)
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

describe("after proof of overload at 10 s", () => {
  it.each([
    ["the limit fits the dependency for 5 s", 100, 14_999, 16],
    ["and then grows again", 100, 15_000, 60],
    ["slow calls keep the proof for four round trips", 2000, 17_999, 16],
    ["and no longer", 2000, 18_000, 30]
  ])("%s", (_, ran, endsAt, expected) => {
    const limit = strained(warm(ran), 10_000)
    expect(calls(limit, { at: endsAt - ran, ran }).limit).toBe(expected)
  })

  it.each([
    ["a shed waiter renews the proof", 14_999, 16],
    ["unless it has lapsed", 15_000, 60]
  ])("%s", (_, shedAt, expected) => {
    const limit = strained(warm(), 10_000)
    limit.shed(shedAt, 1)
    expect(calls(limit, { at: 19_000 }).limit).toBe(expected)
  })
})

describe("after a waiter is shed at 10 s", () => {
  it.each([
    ["its priority's queue stands for a second", 100, 10_999, 1, true],
    ["and no longer", 100, 11_000, 1, false],
    ["with slow calls it stands for four round trips", 500, 11_999, 1, true],
    ["those of other priorities do not", 100, 10_000, 2, false]
  ])("%s", (_, ran, now, rank, isStanding) => {
    const limit = warm(ran)
    limit.shed(10_000, 1)
    expect(limit.isStanding(now, rank)).toBe(isStanding)
  })
})

it("a queue also stands once its oldest waiter has used half of its spare time", () => {
  const limit = Object.assign(warm(), { timeout: 1000 })
  expect([450, 451].map((waited) => limit.isStanding(2000, 1, waited))).toEqual([false, true])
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
    calls(limit, { at: 60_000, count: 10 })
    expect(isHeldAt(limit, 60_100)).toBe(false)
    expect(isHeldAt(strained(limit, 60_100), 60_100)).toBe(true)
  })
})

it("errors from long ago are no silence that widens the first window", () => {
  const limit = new AdaptiveLimit({ minConcurrency: 1, maxConcurrency: 10_000 })
  limit.timeout = 1600
  limit.end(limit.start(0, 1), 1, undefined, 1)
  for (let running = 1; running <= 20; running++) limit.start(60_000, running)
  expect(limit.opensAt(60_000, 20)).toBeGreaterThan(60_000)
})
