import { describe, expect, it } from "vitest"
import { settingsOf } from "../../../src/Http/client/preset.ts"

const reading = {
  status: (outcome) => outcome.status,
  retryAfter: (outcome) => outcome.wait,
  isMarked: (outcome) => outcome.marked === true,
  isHurried: (outcome) => outcome.hurried === true,
  isOvertaking: (outcome) => outcome.early === true
}
const settings = (spec?, endpoints?): any => settingsOf(spec, reading, endpoints)

it("the preset is as documented", () =>
  expect(settings()).toMatchObject({
    spec: {
      name: "http",
      totalTimeout: 30_000,
      timeout: 10_000,
      retry: { retries: 3, backoff: { type: "exponential", base: 200, jitter: "full" }, budget: { perKey: true } },
      bulkhead: { concurrency: 256, queue: 4096 }
    },
    idempotencyKey: false,
    pauseOn429: false,
    totalTimeout: 30_000,
    maxRetryAfter: 60_000
  }))

describe("the stages beside the breaker, the bulkhead and the timeouts", () => {
  it.each([
    ["a retry, by default", {}, undefined, ["retry"]],
    ["a hedge in its place, across endpoints", {}, 2, ["hedge"]],
    ["both, if a retry is asked for", { retry: true }, 2, ["retry", "hedge"]],
    ["or a hedge", { hedge: { delay: 50 } }, undefined, ["retry", "hedge"]],
    ["false removes one", { retry: false }, undefined, []],
    ["a throttle, if asked for", { throttle: true }, undefined, ["retry", "throttle"]],
    ["a rate limit, for pauseOn429", { pauseOn429: true }, undefined, ["retry", "rateLimit"]],
    ["without pauseOn429, rateLimit may be false", { rateLimit: false }, undefined, ["retry"]]
  ])("%s", (_, given, endpoints, stages) => {
    const { spec } = settings(given, endpoints)
    expect(["retry", "hedge", "throttle", "rateLimit"].filter((stage) => spec[stage])).toEqual(stages)
  })

  it.each([
    ["a cache", { cache: { ttl: 1000 } }, "Unknown option cache"],
    ["a lock", { lock: true }, "Unknown option lock"],
    [
      "repeatOn with nothing to repeat",
      { repeatOn: [429], retry: false },
      "expected a retry or hedge stage to repeat with"
    ],
    ["repeatOn with a success", { repeatOn: [200] }, "Invalid option repeatOn[0] = 200"],
    ["single flight", { singleFlight: true }, "Unknown option singleFlight"],
    [
      "pauseOn429 with no rate limiter",
      { pauseOn429: true, rateLimit: false },
      "Invalid option pauseOn429 = true: expected a rateLimit stage to pause"
    ]
  ])("%s is refused", (_, given, message) => expect(() => settings(given)).toThrow(message))
})

describe("options are laid over the preset", () => {
  it.each([
    ["one by one", { retry: { retries: 1 } }, undefined, { spec: { retry: { retries: 1, budget: { perKey: true } } } }],
    ["idempotencyKey", { idempotencyKey: true }, undefined, { idempotencyKey: true, pauseOn429: false }],
    ["maxRetryAfter is retry's", { retry: { maxRetryAfter: "5s" } }, undefined, { maxRetryAfter: 5000 }],
    ["or a minute without a retry", {}, 2, { maxRetryAfter: 60_000 }],
    ["a retry that is asked for has the preset's options", { retry: true }, 2, { spec: { retry: { retries: 3 } } }],
    [
      "one hedge for each further endpoint",
      {},
      3,
      { spec: { hedge: { delay: "p95", initialDelay: 1000, hedges: 2 } } }
    ],
    ["at least one hedge", {}, 1, { spec: { hedge: { hedges: 1 } } }],
    ["at most 100 hedges", {}, 200, { spec: { hedge: { hedges: 100 } } }],
    ["one hedge without endpoints", { hedge: { delay: 50 } }, undefined, { spec: { hedge: { delay: 50, hedges: 1 } } }]
  ])("%s", (_, given, endpoints, expected) => expect(settings(given, endpoints)).toMatchObject(expected))

  it.each([
    ["a shorter total shortens the try", "4s", 4000, 4000],
    ["also in its long form", { duration: "4s" }, 4000, 4000],
    ["a long form with no duration keeps the preset's", { cooperative: true }, 30_000, 10_000],
    ["a longer total leaves the try alone", "1 min", 60_000, 10_000],
    ["and so does none", false, Infinity, 10_000]
  ])("%s", (_, given, totalTimeout, timeout) =>
    expect(settings({ totalTimeout: given })).toMatchObject({ totalTimeout, spec: { timeout } })
  )

  it.each([
    ["a fixed bulkhead keeps the preset's queue", 8, 4096],
    ["an adaptive one finds its own", "adaptive", undefined]
  ])("%s", (_, concurrency, queue) => {
    const { bulkhead } = settings({ bulkhead: { concurrency } }).spec
    expect([bulkhead.concurrency, bulkhead.queue]).toEqual([concurrency, queue])
  })

  it.each([
    ["pauseOn429's own limiter never binds", undefined, { limit: Number.MAX_SAFE_INTEGER, per: 1000, maxWait: 60_000 }],
    ["a given limiter gets nothing from it", { limit: 5, per: 2000 }, { limit: 5, per: 2000 }]
  ])("%s", (_, rateLimit, expected) =>
    expect(settings({ pauseOn429: true, rateLimit }).spec.rateLimit).toEqual(expected)
  )
})

describe("what each stage takes for a failure", () => {
  const stageOf = (name) => settings({ retry: true, throttle: true }, 2).spec[name]
  const statuses = [200, 400, 404, 408, 429, 500, 501, 502, 503, 504, 529]

  it.each([
    ["retry", [408, 429, 500, 502, 503, 504, 529]],
    ["hedge", [408, 429, 500, 502, 503, 504, 529]],
    ["circuitBreaker", [408, 500, 502, 503, 504, 529]],
    ["bulkhead", [429, 503, 504]],
    ["throttle", [429, 503]]
  ])("%s takes the statuses %j, in a response or in an error", (name, chosen) => {
    const { when, whenResult } = stageOf(name)
    expect(statuses.filter((status) => whenResult({ status }))).toEqual(chosen)
    expect(statuses.filter((status) => when({ status }))).toEqual(chosen)
  })

  it("the breaker leaves out an answer that says only that the try had too little time", () => {
    const { when, whenResult } = stageOf("circuitBreaker")
    const hurried = { status: 504, hurried: true }
    expect([when(hurried), whenResult(hurried)]).toEqual([false, false])
  })

  it("the breaker takes a marked answer for a refusal, with the wait that it names or else 4 s", () => {
    const outcomes = [{}, { marked: true }, { marked: true, wait: 500 }].map((own) => ({ status: 503, ...own }))
    expect(outcomes.map((outcome) => stageOf("circuitBreaker").retryAfter(outcome))).toEqual([undefined, 4000, 500])
  })

  const rejection = (_tag) => ({ [Symbol.for("effect-resilience/Rejection")]: true, _tag })
  const errors = {
    timeout: { name: "TimeoutError" },
    network: { code: "ECONNRESET" },
    certificate: { code: "CERT_HAS_EXPIRED" },
    quota: rejection("RateLimitError"),
    open: rejection("CircuitOpenError")
  }
  it.each([
    ["retry", ["timeout", "network", "quota"]],
    ["hedge", ["timeout", "network", "quota"]],
    ["circuitBreaker", ["timeout", "network"]],
    ["bulkhead", ["timeout"]],
    ["throttle", ["timeout", "network"]]
  ])("%s takes the errors %j", (name, chosen) => {
    const { when } = stageOf(name)
    expect(Object.keys(errors).filter((kind) => when(errors[kind]))).toEqual(chosen)
  })

  it.each(["retry", "hedge"])("%s takes repeatOn's statuses, and a 409 that overtook", (name) => {
    const { whenResult } = settings({ retry: true, repeatOn: [423] }, 2).spec[name]
    expect([{ status: 423 }, { status: 409, early: true }, { status: 409 }].map(whenResult)).toEqual([
      true,
      true,
      false
    ])
  })

  it.each(["retry", "hedge"])("%s asks the user's retryAfter first, and then the headers", (name) => {
    const given = settings({ retry: false, hedge: false, [name]: { retryAfter: (outcome) => outcome.own } }, 2)
    for (const { retryAfter } of [given, given.spec[name]])
      expect([retryAfter({ own: "1s", wait: 5 }), retryAfter({ wait: 5 })]).toEqual([1000, 5])
  })

  it.each(["retry", "hedge"])("%s reads the response's Retry-After", (name) =>
    expect(stageOf(name).retryAfter({ wait: 2000 })).toBe(2000)
  )
})
