import * as Cause from "effect/Cause"
import * as Context from "effect/Context"
import * as Exit from "effect/Exit"
import { describe, expect, it } from "vitest"
import { envOf } from "../../../src/internal/platform/env.ts"
import { Frame, withFrame } from "../../../src/internal/call/frame.ts"
import {
  errorOf,
  failureIn,
  failureOf,
  isRejection,
  isTimeout,
  judgeFields,
  outcomeIn,
  ownTimeouts,
  verdictOf
} from "../../../src/internal/call/outcome.ts"

const boom = new Error("boom")
const rejection = { [Symbol.for("effect-resilience/Rejection")]: true }
const timeout = { name: "TimeoutError" }

const [failed, died, interrupted] = [Cause.fail(boom), Cause.die("defect"), Cause.interrupt()]
const frame = (fields) => Object.assign(new Frame(undefined), fields)
const inside = (outer?) => envOf(withFrame(Context.empty(), new Frame(outer)))

it("the options of a judge are its two predicates", () =>
  expect(Object.keys(judgeFields)).toEqual(["when", "whenResult"]))

describe("isRejection and isTimeout", () => {
  it.each([
    ["the registered mark makes a rejection, from any copy of the library", rejection, false, true],
    ["so does an inherited mark", Object.create(rejection), false, true],
    ["the name makes a timeout", timeout, true, false],
    ["AbortSignal.timeout's error is a timeout", new DOMException("late", "TimeoutError"), true, false],
    ["another error is neither", boom, false, false],
    ["text is neither", "TimeoutError", false, false],
    ["a class of that name is neither", class TimeoutError {}, false, false],
    ["null is neither", null, false, false],
    ["undefined is neither", undefined, false, false]
  ])("%s", (_, error, timedOut, rejected) =>
    expect([isTimeout(error), isRejection(error)]).toEqual([timedOut, rejected])
  )
})

describe("failureOf", () => {
  it.each([
    ["finds a typed error", failed, boom],
    ["finds it behind an interruption", Cause.combine(interrupted, failed), boom],
    ["a defect beside it hides it", Cause.combine(failed, died), undefined],
    ["an interruption has none", interrupted, undefined]
  ])("%s", (_, cause, error) => expect(failureOf(cause)?.error).toBe(error))
})

describe("errorOf", () => {
  it.each([
    ["a success has none", Exit.succeed(1), undefined],
    ["an interruption has none", Exit.failCause(interrupted), undefined],
    ["a failure gives its error", Exit.fail(boom), boom],
    ["a defect gives what was thrown", Exit.die("defect"), "defect"]
  ])("%s", (_, exit, error) => expect(errorOf(exit)).toBe(error))
})

describe("verdictOf", () => {
  const is = (chosen) => (outcome) => outcome === chosen
  it.each<any>([
    ["a result is a success", Exit.succeed(503), {}, "success"],
    ["a result that whenResult chooses is a failure", Exit.succeed(503), { whenResult: is(503) }, "failure"],
    ["one that it leaves out is a success", Exit.succeed(200), { whenResult: is(503) }, "success"],
    ["an error is a failure", Exit.fail(boom), {}, "failure"],
    ["an error that when chooses is a failure", Exit.fail(boom), { when: is(boom) }, "failure"],
    ["one that it leaves out says nothing", Exit.fail("other"), { when: is(boom) }, "ignored"],
    ["a defect is a failure whatever when says", Exit.die("defect"), { when: is(boom) }, "failure"],
    ["our own rejection says nothing whatever when says", Exit.fail(rejection), { when: is(rejection) }, "ignored"],
    ["an error named TimeoutError is a timeout", Exit.fail(timeout), {}, "timeout"],
    ["when can leave a timeout out", Exit.fail(timeout), { when: is(boom) }, "ignored"],
    ["an interruption says nothing", Exit.failCause(interrupted), {}, "ignored"]
  ])("%s", (_, exit, judge, verdict) => expect(verdictOf(exit, judge, inside(), 1000)).toBe(verdict))

  const [stopped, late] = [{ reason: "stop" }, { reason: "stop", timeoutMs: 100 }]
  it.each([
    ["a cut by an enclosing timeout, after half of it, is a timeout", { stopped: late }, 50, "timeout"],
    ["a cut after less says nothing", { stopped: late }, 49, "ignored"],
    ["an interruption before the timeout says nothing", { timeout: { duration: 100 } }, 99, "ignored"],
    ["a stop that is no timeout says nothing", { stopped }, 99, "ignored"]
  ])("%s", (_, outer, ran, verdict) =>
    expect(verdictOf(Exit.failCause(interrupted), {}, inside(frame(outer)), ran)).toBe(verdict)
  )

  it.each([
    ["our timeout counts if at most half of it went on our own waits", 50, "timeout"],
    ["it says nothing if more did", 51, "ignored"]
  ])("%s", (_, waited, verdict) => {
    const error = { name: "TimeoutError" }
    ownTimeouts.set(error, { duration: 100, waited })
    expect(verdictOf(Exit.fail(error), {}, inside(), 100)).toBe(verdict)
  })
})

describe("failureIn and outcomeIn", () => {
  const stopped = { stopped: { reason: "stop" } }
  it.each([
    ["a result is an outcome, and no failure", Exit.succeed(1), stopped, undefined, 1],
    ["an error is both, even in a call that was stopped", Exit.fail(boom), stopped, boom, boom],
    ["a stopped call failed with the reason for the stop", Exit.failCause(interrupted), stopped, "stop", "stop"],
    ["any other interruption gives nothing", Exit.failCause(interrupted), {}, undefined, undefined]
  ])("%s", (_, exit, outer, failure, outcome) => {
    const env = inside(frame(outer))
    expect([failureIn(exit, env), outcomeIn(exit, env)]).toEqual([failure, outcome])
  })
})
