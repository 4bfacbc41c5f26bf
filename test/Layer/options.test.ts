/** Options that are missing or contradict each other are refused where they are written, by name and with advice. */
import { expect, it } from "vitest"
import { Resilience } from "../../src/index.ts"

const rate = { limit: 1, per: 1 }
const when = () => true

it.each<any>([
  ["rateLimit", { per: 1 }, "limit", "how many calls"],
  ["rateLimit", { limit: 1 }, "per", "the period"],
  ["rateLimit", { limits: [rate, { per: 1 }] }, "limits[1].limit", "how many calls"],
  ["rateLimit", { limits: [] }, "limits", "at least one limit"],
  ...[{ limit: 1 }, { per: 1 }, { algorithm: "fixed-window" }, { burst: 1 }, { unit: "tokens" }].map((beside) => [
    "rateLimit",
    { limits: [rate], ...beside },
    "limits",
    "beside them"
  ]),
  ["rateLimit", { ...rate, burst: 2, algorithm: "fixed-window" }, "burst", "only a token bucket"],
  ["rateLimit", { ...rate, queue: 1 }, "maxWait", "how long a call may wait"],
  ["rateLimit", { ...rate, when }, "count", "since when or whenResult"],
  ["rateLimit", { ...rate, whenResult: when, count: "calls" }, "count", "since when or whenResult"],
  ["bulkhead", {}, "concurrency", "adaptive"],
  ["bulkhead", { concurrency: "auto" }, "concurrency", "adaptive"],
  ["bulkhead", { concurrency: "adaptive", shared: true }, "shared", "its own adaptive limit"],
  [
    "bulkhead",
    { concurrency: "adaptive", minConcurrency: 3, maxConcurrency: 2 },
    "maxConcurrency",
    "minConcurrency (3)"
  ],
  ["bulkhead", { concurrency: 1, maxWait: 1 }, "queue", "how many calls may wait"],
  ...["minimumCalls", "failureCount", "timeoutCount"].map((option) => [
    "circuitBreaker",
    { windowCalls: 5, [option]: 6 },
    option,
    "at most windowCalls (5)"
  ]),
  ["circuitBreaker", { successThreshold: 2 }, "successThreshold", "at most probes (1)"],
  ["circuitBreaker", { window: 1, windowCalls: 1 }, "windowCalls", "not both"],
  ["circuitBreaker", { slowCallRate: 0.5 }, "slowCallDuration", "from which a call is slow"],
  ["circuitBreaker", { slowCallDuration: 1 }, "slowCallRate", "the share of slow calls"],
  ["circuitBreaker", { otherErrors: "success" }, "when", "since otherErrors"],
  ["circuitBreaker", { healthCheck: "/health" }, "healthCheck", "a function or an Effect"]
])("%s refuses %j", (stage, options, option, advice) => {
  const make = () => Resilience.standard({ [stage]: options })
  expect(make).toThrow(new RegExp(`option ${stage}\\.${option.replace(/[[\]]/g, "\\$&")}[ :]`))
  expect(make).toThrow(advice)
})

it.each<any>([
  ["rateLimit", { ...rate, queue: 0, count: "calls", overflow: "reject" }, { maxWait: 0, shared: false }],
  ["rateLimit", { ...rate, burst: 1, algorithm: "leaky-bucket" }, { queue: 10_000, overflow: "reject" }],
  ["bulkhead", { concurrency: 1, maxWait: 0 }, { queue: 0, ttl: 10_000, shared: false }],
  ["bulkhead", { concurrency: "adaptive", minConcurrency: 20_000, maxWait: 1 }, { maxConcurrency: 20_000 }],
  ["circuitBreaker", {}, { failureRate: 0.5, window: 30_000, minimumCalls: 10, mode: "enforce", quorum: 1 }],
  ["circuitBreaker", { windowCalls: 5, failureCount: 5, otherErrors: "ignore" }, { minimumCalls: 5 }],
  ["circuitBreaker", { probes: 3, mode: "enforce" }, { successThreshold: 3, openFor: 5000 }]
])("%s takes %j, and fills in the rest", async (stage, options, defaults) => {
  await using client = Resilience.toPromise({ [stage]: options })
  expect((await client.health()).policies[0]!.stages[stage]).toMatchObject({ options: defaults })
})

it.each([
  { consecutiveFailures: 1 },
  { failureCount: 1 },
  { timeoutCount: 1 },
  { slowCallRate: 1, slowCallDuration: 1 }
])("a breaker with %j has no failure rate", async (circuitBreaker) => {
  await using client = Resilience.toPromise({ circuitBreaker })
  expect((await client.health()).policies[0]!.stages.circuitBreaker).not.toHaveProperty("options.failureRate")
})
