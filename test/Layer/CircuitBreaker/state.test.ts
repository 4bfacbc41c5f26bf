import { describe, expect, it } from "vitest"
import {
  admit,
  advance,
  afterProbe,
  isDroppable,
  isSlow,
  probeOutcomeOf
} from "../../../src/Layer/CircuitBreaker/state.ts"

const settings = (changes = {}): any => ({ probes: 1, successThreshold: 1, rampUp: 0, window: 30_000, ...changes })

const closed = { _tag: "Closed", since: 1000, recovering: false }
const recovering = { _tag: "Closed", since: 1000, recovering: true }
const open = { _tag: "Open", since: 1000, until: 6000, reason: "failureRate" }
const isolated = { _tag: "Isolated", since: 1000 }
const halfOpen = (changes = {}) => ({
  _tag: "HalfOpen",
  since: 6000,
  running: 0,
  successes: 0,
  failures: 0,
  lastProbeAt: 6000,
  ...changes
})

describe("advance", () => {
  const rampUp = 500
  it.each<any>([
    ["a closed circuit stays closed", closed, {}, 9000, closed],
    ["an open circuit stays open until its wait is over", open, {}, 5999, open],
    ["it is half-open as its wait ends", open, {}, 6000, halfOpen()],
    ["a clock's rounding does not delay that", open, {}, 5999.999999, halfOpen({ lastProbeAt: 5999.999999 })],
    ["seen late, it has been half-open since the wait ended", open, {}, 8000, halfOpen({ lastProbeAt: 8000 })],
    ["time alone does not end half-open", halfOpen({ running: 1 }), {}, 1e9, halfOpen({ running: 1 })],
    ["recovery goes on during rampUp", recovering, { rampUp }, 1499, recovering],
    ["recovery ends with rampUp", recovering, { rampUp }, 1500, closed],
    ["an isolation ends in a closed circuit", isolated, {}, 2000, { ...closed, since: 2000 }],
    ["with rampUp, traffic returns gradually after it", isolated, { rampUp }, 2000, { ...recovering, since: 2000 }]
  ])("%s", (_, state, given, now, next) => expect(advance(state, settings(given), now, false)).toEqual(next))

  it.each<any>([
    ["isolation takes a closed circuit", closed, 7000],
    ["isolation takes an open circuit whose wait is over", open, 7000],
    ["isolation takes a half-open circuit", halfOpen(), 7000],
    ["an isolation that goes on keeps its start", isolated, 1000]
  ])("%s", (_, state, since) => expect(advance(state, settings(), 7000, true)).toEqual({ _tag: "Isolated", since }))
})

describe("admit", () => {
  const probes = 3
  it.each<any>([
    ["closed passes", closed, {}, 1000, "pass"],
    ["open rejects", open, {}, 2000, "open"],
    ["isolated rejects", isolated, {}, 2000, "isolated"],
    ["half-open lets the first call probe", halfOpen(), {}, 6000, "probe"],
    ["a running probe blocks others", halfOpen({ running: 1 }), {}, 6000, "half-open"],
    ["the last of several slots is free", halfOpen({ running: 2 }), { probes }, 6000, "probe"],
    ["a success keeps its slot", halfOpen({ running: 2, successes: 1 }), { probes }, 6000, "half-open"],
    ["a failure keeps its slot", halfOpen({ running: 2, failures: 1 }), { probes }, 6000, "half-open"],
    ["with none running, one may probe even if probes was lowered", halfOpen({ successes: 2 }), {}, 6000, "probe"],
    ["a hung probe blocks for a minute", halfOpen({ running: 1 }), {}, 65_999, "half-open"],
    ["and then no longer", halfOpen({ running: 1 }), {}, 66_000, "probe"],
    ["with probeTimeout, it blocks until that", halfOpen({ running: 1 }), { probeTimeout: 1e6 }, 66_000, "half-open"]
  ])("%s", (_, state, given, now, decision) => expect(admit(state, settings(given), now, () => 0.99)).toBe(decision))

  it.each([
    ["a tenth passes at the start of rampUp", 1000, 0.099, "pass"],
    ["and no more", 1000, 0.1, "recovering"],
    ["55 in 100 pass halfway", 1500, 0.549, "pass"],
    ["and no more halfway", 1500, 0.551, "recovering"],
    ["all pass at its end", 2000, 0.999, "pass"]
  ])("%s", (_, now, draw, decision) =>
    expect(admit(recovering as any, settings({ rampUp: 1000 }), now, () => draw)).toBe(decision)
  )
})

describe("isSlow", () => {
  it.each([
    ["under slowCallDuration is quick", 99, 100, false],
    ["exactly slowCallDuration is slow", 100, 100, true],
    ["without slowCallDuration nothing is slow", 1e9, undefined, false]
  ])("%s", (_, ran, slowCallDuration, slow) => expect(isSlow(ran, settings({ slowCallDuration }))).toBe(slow))
})

describe("probeOutcomeOf", () => {
  it.each([
    ["a quick success succeeds", "success", 99, "success"],
    ["a slow success fails", "success", 100, "probeFailed"],
    ["a failure fails", "failure", 0, "probeFailed"],
    ["a timeout fails", "timeout", 0, "probeFailed"],
    ["an ignored outcome says nothing, even if slow", "ignored", 100, undefined]
  ] as const)("%s", (_, verdict, ran, outcome) =>
    expect(probeOutcomeOf(verdict, ran, settings({ slowCallDuration: 100 }))).toBe(outcome)
  )
})

describe("afterProbe, where 3 of 5 must succeed", () => {
  it.each([
    ["a success short of the threshold is counted", [1, 0], "success", [2, 0], undefined],
    ["the success that meets it closes", [2, 2], "success", [3, 2], "close"],
    ["a failure that leaves it in reach is counted", [0, 1], "probeFailed", [0, 2], undefined],
    ["the failure that puts it out of reach reopens", [0, 2], "probeFailed", [0, 3], "probeFailed"],
    ["probeTimeout reopens whatever the score", [2, 0], "probeTimeout", [2, 0], "probeTimeout"],
    ["a probe that said nothing changes nothing", [2, 2], undefined, [2, 2], undefined]
  ] as const)("%s", (_, before, outcome, after, next) => {
    const scoreOf = ([successes, failures]) => ({ successes, failures, running: 1 })
    expect(afterProbe(scoreOf(before), outcome, settings({ probes: 5, successThreshold: 3 }))).toEqual({
      score: scoreOf(after),
      next
    })
  })
})

describe("isDroppable", () => {
  const needsRoom = true
  it.each<any>([
    ["closed is kept for five minutes after its last use", closed, { now: 302_000 }, false],
    ["closed goes after that", closed, { now: 302_001 }, true],
    ["closed is kept for a longer window", closed, { now: 602_000, window: 600_000 }, false],
    ["closed with a count window goes after five minutes", closed, { now: 302_001, window: undefined }, true],
    ["closed goes at once to make room", closed, { now: 2000, needsRoom }, true],
    ["open is kept for five minutes after its wait, even for room", open, { now: 306_000, needsRoom }, false],
    ["open goes after that", open, { now: 306_001 }, true],
    ["half-open is kept for five minutes after its last probe", halfOpen(), { now: 306_000, needsRoom }, false],
    ["half-open goes after that", halfOpen(), { now: 306_001 }, true],
    ["half-open is kept while a probe runs", halfOpen({ running: 1 }), { now: 1e9, needsRoom }, false],
    ["isolated is kept while this process holds it", isolated, { now: 1e9, holders: 1, needsRoom }, false],
    ["isolated is kept for five minutes after another's hold", isolated, { now: 304_000, needsRoom }, false],
    ["isolated goes after that", isolated, { now: 304_001 }, true]
  ])("%s", (_, state, { holders = 0, needsRoom = false, now, ...given }, droppable) =>
    expect(isDroppable(state, { usedAt: 2000, holders, heldUntil: 4000 }, settings(given), now, needsRoom)).toBe(
      droppable
    )
  )
})
