/** What a retry tells its caller, its listeners and its `beforeRetry`. */
import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { Resilience } from "../../../../src/index.ts"
import { advance, boom, caught, failing, now, outcome, peek, start } from "../../../support/index.ts"
import { scenario } from "../../../support/scenario.ts"
import { only } from "../../../support/stage.ts"

const backoff = { type: "constant", delay: 10 } as const
const run = (effect) => Effect.tap(start(effect), () => advance(1000))

for (const [retries, text] of [
  [0, /after 1 attempt$/],
  [1, /after 2 attempts$/]
] as const) {
  scenario(`a RetryError after ${retries} retries counts its attempts, and has the last as its cause`, function* () {
    const error = peek(yield* run(Effect.flip(Resilience.retry(failing, { retries, backoff, collectErrors: true }))))
    expect(error).toMatchObject({ attempts: retries + 1, cause: boom, message: expect.stringMatching(text) })
  })
}

scenario("a list of delays decides the retries, and its end is reported", function* (events) {
  yield* run(Resilience.retry(failing, { name: "users", backoff: { type: "delays", delays: [10, 30] } }))
  expect(only(events, "RetryScheduled")).toMatchObject([
    { name: "users", attempt: 1, delayMs: 10, error: boom },
    { name: "users", attempt: 2, delayMs: 30, error: boom }
  ])
  expect(only(events, "RetryGaveUp")).toMatchObject([{ name: "users", attempts: 3, reason: "exhausted", error: boom }])
})

scenario("a result that whenResult chooses is reported as a failure with no error", function* (events) {
  const call = yield* run(Resilience.retry(Resilience.attempt, { backoff, whenResult: (attempt) => attempt < 2 }))
  expect(peek(call)).toBe(2)
  expect(only(events, "RetryScheduled")).toMatchObject([{ error: undefined }])
  expect(only(events, "AttemptEnded")).toMatchObject([{ outcome: "failure" }, { outcome: "success" }])
})

scenario("errors are retried beside whenResult", function* (events) {
  yield* run(Resilience.retry(failing, { backoff, whenResult: () => false }))
  expect(only(events, "RetryGaveUp")).toMatchObject([{ attempts: 4 }])
})

scenario("beforeRetry runs after each backoff, and is told which try failed", function* () {
  const seen: Array<unknown> = []
  const beforeRetry = ({ attempt, error }) => void seen.push([attempt, error])
  yield* start(Resilience.retry(failing, { retries: 2, backoff, beforeRetry }))
  yield* advance(9)
  expect(seen).toEqual([])
  yield* advance(11)
  expect(seen).toEqual([
    [1, boom],
    [2, boom]
  ])
})

const throwing = {
  backoff: { type: "constant", delay: 0 },
  beforeRetry: () => {
    throw new Error("no token")
  }
} as const

scenario("in Effect, a beforeRetry that throws is a defect", function* () {
  expect(yield* outcome(Resilience.retry(failing, throwing))).toBe("defect:no token")
})

it("in the Promise client, a beforeRetry that throws is a failure, which a fallback answers", async () => {
  const fail = () => Promise.reject(boom)
  expect((await caught(Resilience.toPromise({ retry: throwing }).execute(fail))).message).toBe("no token")
  expect(await Resilience.toPromise({ retry: throwing, fallback: () => "guest" }).execute(fail)).toBe("guest")
})

scenario("a try's timeout names the latest error that was not a timeout", function* () {
  const tries = Effect.flatMap(Resilience.attempt, (attempt) => (attempt === 1 ? failing : Effect.never))
  const policy = Resilience.standard({ timeout: 100, retry: { retries: 2, backoff } })
  expect(peek(yield* run(Effect.flip(policy(tries)))).cause).toBe(boom)
})

scenario("a timeout does not name the error of a retry that has since succeeded", function* () {
  const tries = Effect.flatMap(Resilience.attempt, (attempt) => (attempt < 3 ? failing : Effect.void))
  const work = Effect.andThen(Resilience.retry(tries, { backoff }), Effect.never)
  expect(peek(yield* run(Effect.flip(Resilience.timeout(work, 100))))).not.toHaveProperty("cause")
})

it("describe gives the defaults that are in force", () => {
  expect(Resilience.standard({ retry: true }).describe().stages).toMatchObject([
    { stage: "retry", options: { retries: 3, maxRetryAfter: 60_000, backoff: { type: "exponential", base: 100 } } }
  ])
})

it("a bad option is named with its stage", () =>
  expect(() => Resilience.retry({ retries: -1 })).toThrow("retry.retries"))

scenario("an empty budget is the reason for giving up", function* (events) {
  yield* run(Resilience.retry(failing, { backoff, budget: { ratio: 0, minimum: 1 } }))
  expect(only(events, "RetryGaveUp")).toMatchObject([{ attempts: 2, reason: "budget", error: boom }])
})

scenario("a backoff that outlasts an open circuit is slept, however late it is", function* () {
  const circuitBreaker = { consecutiveFailures: 1, openFor: 5 }
  const policy = Resilience.standard({ retry: { retries: 1, backoff }, circuitBreaker })
  yield* advance("1 hour")
  const call = yield* run(policy(Effect.flatMap(Resilience.attempt, (attempt) => (attempt === 1 ? failing : now))))
  expect(peek(call)).toBe(3_600_010)
})
