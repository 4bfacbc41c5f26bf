import { describe, expect, it } from "vitest"
import { historyOf, OutcomeWindow } from "../../../src/Layer/CircuitBreaker/trip.ts"

const timed = (rules = {}): any => ({ window: 1000, minimumCalls: 4, ...rules })
const counted = (windowCalls, rules = {}): any => ({ windowCalls, minimumCalls: 4, ...rules })

const verdicts = { ".": "success", s: "success", f: "failure", t: "timeout" }

/** Records a call for each letter: `.` succeeds, `s` succeeds slowly, `f` fails and `t` times out. */
const play = (window, settings, calls, now = 0) =>
  calls.split("").map((call) => window.record(settings, now, verdicts[call], call === "s"))

const counts = (calls, failures, timeouts, slowCalls, consecutiveFailures) => ({
  calls,
  failures,
  timeouts,
  slowCalls,
  consecutiveFailures
})

describe("a rule is met at the last call, and not before", () => {
  it.each([
    ["a success ends a run of failures", { consecutiveFailures: 3 }, "ff.fff", "consecutiveFailures"],
    ["timeouts are part of a run", { consecutiveFailures: 2 }, "ft", "consecutiveFailures"],
    ["failureCount needs no run and no minimumCalls", { failureCount: 2 }, "f.f", "failureCount"],
    ["timeouts count as failures", { failureCount: 2 }, "tt", "failureCount"],
    ["timeoutCount counts only timeouts", { timeoutCount: 2 }, "tfft", "timeoutCount"],
    ["failureRate waits for minimumCalls", { failureRate: 0.5 }, "ffff", "failureRate"],
    ["failureRate is met at exactly its share", { failureRate: 0.5 }, "...fff", "failureRate"],
    ["a success can complete minimumCalls", { failureRate: 0.5 }, "ff..", "failureRate"],
    ["slowCallRate waits for minimumCalls", { slowCallRate: 0.5 }, "ssss", "slowCallRate"],
    ["slowCallRate is met at exactly its share", { slowCallRate: 0.5 }, "...sss", "slowCallRate"],
    ["a slow success is no failure", { failureCount: 1 }, "ssssf", "failureCount"],
    ["a quick failure is not slow", { slowCallRate: 0.2 }, "ffffs", "slowCallRate"],
    ["of two rules, the run is named", { consecutiveFailures: 4, failureRate: 1 }, "ffff", "consecutiveFailures"]
  ])("%s", (_, rules, calls, reason) =>
    expect(play(new OutcomeWindow(timed(rules), 0), timed(rules), calls)).toEqual([
      ...Array(calls.length - 1).fill(undefined),
      reason
    ])
  )
})

describe("the window", () => {
  it.each([
    ["a time window counts each kind of call", timed(), 5999, counts(7, 4, 1, 2, 3)],
    ["a time window forgets them after its length, but not the run", timed(), 6000, counts(0, 0, 0, 0, 3)],
    ["a count window holds the last calls, however old", counted(4), 1e9, counts(4, 3, 1, 1, 3)]
  ])("%s", (_, settings, now, expected) => {
    const window = new OutcomeWindow(settings, 5000)
    play(window, settings, "f.ssftf", 5000)
    expect(window.counts(now)).toEqual(expected)
  })

  it.each([
    ["a failure still in a time window counts toward a rule", 999, "failureCount"],
    ["one that has left it does not", 1000, undefined]
  ])("%s", (_, now, reason) => {
    const settings = timed({ failureCount: 2 })
    const window = new OutcomeWindow(settings, 0)
    play(window, settings, "f")
    expect(play(window, settings, "f", now)).toEqual([reason])
  })
})

describe("counts that are carried over", () => {
  const from = counts(8, 4, 2, 6, 1)
  it.each([
    ["a time window holds them for its whole length", timed(), "", 5999, counts(8, 4, 2, 6, 1)],
    ["and then forgets them", timed(), "", 6000, counts(0, 0, 0, 0, 1)],
    ["a larger count window holds them all", counted(20), "", 5000, counts(8, 4, 2, 6, 1)],
    ["a smaller count window keeps their shares", counted(4), "", 5000, counts(4, 2, 1, 3, 1)],
    ["with their order unknown, the bad calls leave first", counted(8), "...", 5000, counts(8, 1, 0, 3, 0)],
    ["the run of failures goes on", timed(), "f", 5000, counts(9, 5, 2, 6, 2)]
  ])("%s", (_, settings, calls, now, expected) => {
    const window = new OutcomeWindow(settings, 5000, from)
    play(window, settings, calls, 5000)
    expect(window.counts(now)).toEqual(expected)
  })
})

describe("historyOf", () => {
  it.each<any>([
    ["a history stands", { ...counts(3, 2, 1, 0, 0), history: [[70, 3, 2, 1, 0]] }, [[70, 3, 2, 1, 0]]],
    ["counts alone are one group of no age", counts(4, 3, 2, 1, 0), [[0, 4, 3, 2, 1]]],
    ["no calls are no group", counts(0, 0, 0, 0, 0), []]
  ])("%s", (_, past, history) => expect(historyOf(past)).toEqual(history))
})

describe("past", () => {
  it("a time window gives each bucket with its age, alike or not", () => {
    const window = new OutcomeWindow(timed(), 5000)
    play(window, timed(), "f.", 5000)
    play(window, timed(), "st", 5120)
    play(window, timed(), "st", 5160)
    expect(window.past(5200)).toEqual({
      ...counts(6, 3, 2, 2, 1),
      history: [
        [200, 2, 1, 0, 0],
        [100, 2, 1, 1, 1],
        [50, 2, 1, 1, 1]
      ]
    })
  })

  it("a count window gives its last calls in order, with like calls in a row as one group", () => {
    const window = new OutcomeWindow(counted(6), 5000)
    play(window, counted(6), "f.ttts.", 5000)
    expect(window.past(5200).history).toEqual([
      [0, 1, 0, 0, 0],
      [0, 3, 3, 3, 0],
      [0, 1, 0, 0, 1],
      [0, 1, 0, 0, 0]
    ])
  })
})

describe("a history of two failures and then three other calls, carried over at 5000", () => {
  const from: any = {
    ...counts(5, 3, 1, 1, 0),
    history: [
      [630, 2, 2, 0, 0],
      [130, 3, 1, 1, 1]
    ]
  }
  const [all, newer, none] = [counts(5, 3, 1, 1, 0), counts(3, 1, 1, 1, 0), counts(0, 0, 0, 0, 0)]

  it.each([
    ["each group leaves a time window when it would have", 0, [5369, 5370, 5869, 5870], [all, newer, newer, none]],
    ["the time since counts toward that", 300, [5069, 5070, 5569, 5570], [all, newer, newer, none]],
    ["a group that has left meanwhile is not counted", 370, [5000, 5499, 5500], [newer, newer, none]],
    ["nor is any, after long enough", 870, [5000], [none]]
  ])("%s", (_, elapsed, times, expected) => {
    const window = new OutcomeWindow(timed(), 5000, from, elapsed)
    expect(times.map((now) => window.counts(now))).toEqual(expected)
  })

  it.each([
    ["a count window keeps the newest calls", 4, "", counts(4, 2, 1, 1, 0)],
    ["a smaller one drops whole groups", 3, "", newer],
    ["new calls push the oldest group out first", 5, "..", counts(5, 1, 1, 1, 0)]
  ])("%s", (_, size, calls, expected) => {
    const window = new OutcomeWindow(counted(size), 5000, from)
    play(window, counted(size), calls)
    expect(window.counts(5000)).toEqual(expected)
  })
})
