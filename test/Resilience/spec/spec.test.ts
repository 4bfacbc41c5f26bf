import { readFileSync } from "node:fs"
import { describe, expect, it } from "@effect/vitest"
import { Ajv2020 } from "ajv/dist/2020.js"
import { ConfigProvider, Effect, Schema } from "effect"
import {
  BulkheadLayer,
  CircuitBreakerLayer,
  InvalidOptionsError,
  Policies,
  PoliciesConfig,
  PoliciesLayer,
  RateLimiterLayer,
  Resilience,
  Spec
} from "../../../src/index.ts"
import {
  advance,
  after,
  failing,
  listening,
  now,
  ok,
  outcome,
  peek,
  start,
  startMany,
  tags,
  times
} from "../../support/index.ts"

const stored = JSON.parse(readFileSync(new URL("../../fixtures/spec-v1.json", import.meta.url), "utf8"))
const optionsOf = (policy) => Object.fromEntries(policy.describe().stages.map(({ options, stage }) => [stage, options]))

describe("bad options fail where they are written", () => {
  it.each<[() => unknown, string]>([
    [() => Resilience.retry({ retrys: 3 } as any), 'Did you mean "retries"?'],
    [() => Resilience.retry({ retries: NaN }), "retry.retries = NaN: expected a whole number of 0 or more"],
    [() => Resilience.timeout("5 parsecs"), 'timeout = "5 parsecs"'],
    [() => Resilience.retry({ unless: async () => false } as any), "is not async"],
    [() => Resilience.timeout(-1), "a duration above zero"],
    [() => Resilience.timeout({ secs: 5 } as any), '{"secs":5}'],
    [() => Resilience.rateLimit({ when: () => true }), "rateLimit.count"],
    [() => Resilience.hedge({} as any), "Missing option hedge.delay"],
    [() => Resilience.chaos({ rate: 1 }), "something to inject"],
    [() => Resilience.pipeline(undefined as any), "pipeline[0]"],
    [() => CircuitBreakerLayer({ failureRate: 50 }), 'such as 0.5 or "50%"'],
    [() => CircuitBreakerLayer({ slowCallRate: 0.5 }), "circuitBreaker.slowCallDuration"],
    [
      () => CircuitBreakerLayer({ overrides: { a: { successThreshold: 2 } } }),
      "circuitBreaker.overrides.a.successThreshold = 2: expected at most probes (1)"
    ],
    [() => CircuitBreakerLayer({ windowCalls: 5, minimumCalls: 6 }), "at most windowCalls"],
    [() => BulkheadLayer({ concurrency: 0 }), "bulkhead.concurrency = 0"],
    [() => BulkheadLayer({ concurrency: 1, maxWait: "1s" }), "Missing option bulkhead.queue"],
    [() => RateLimiterLayer({ limit: 1 }), "Missing option rateLimit.per"],
    [() => RateLimiterLayer({ limit: 1, per: 1, burst: 2, algorithm: "fixed-window" }), "only a token bucket"],
    [
      () => Resilience.toPromise({ timeout: "5s", totalTimeout: "1s" }),
      "timeout = 5000: expected at most totalTimeout (1000 ms)"
    ],
    [() => Resilience.toPromise({ circuitbreaker: true } as any), 'Did you mean "circuitBreaker"?'],
    [() => Resilience.toPromise({ fallback: { when: () => true } }), "fallback.with"],
    [() => Spec.decode({ timeout: "500" }), "text with a unit"],
    [() => Spec.decode({ rateLimit: { limit: "1,000", per: "1s" } }), 'rateLimit.limit = "1,000"'],
    [() => Spec.decode({ rateLimit: { limit: "1.000", per: "1s" } }), 'rateLimit.limit = "1.000"'],
    [
      () => Spec.decode({ rateLimit: { limit: 1, per: "1s", algorithm: "token-buckit" } }),
      'Did you mean "token-bucket"?'
    ],
    [() => Spec.decode({ retry: { backoff: { type: "linear", base: "x" } } }), "retry.backoff.base"],
    [() => Spec.decode({ retry: null }), "retry = null"],
    [() => Spec.decode(JSON.parse('{"__proto__": {"retry": true}}')), "Unknown option __proto__"],
    [() => Spec.fromEnv("APP", { APP_RETRY_RETRIS: "3" }), "APP_RETRY_RETRIS: expected"],
    [() => Spec.fromEnv("APP", { APP_CIRCUIT_BRAKER_PROBES: "3" }), 'Did you mean "circuitBreaker"?'],
    [() => Spec.fromEnv("APP", { APP_RETRY: "false", APP_RETRY_RETRIES: "3" }), "only one setting"],
    [() => Spec.fromEnv("AP", { APP_RETRY: "true" }), "at least one setting under this prefix"],
    [() => PoliciesLayer({ policies: { a: { bulkhead: {} } } }), "policies.a.bulkhead.concurrency"]
  ])("case %#", (make, message) => {
    expect(make).toThrow(InvalidOptionsError)
    expect(make).toThrow(message)
  })
})

describe("standard", () => {
  it("runs its stages in the fixed order, whatever the spec's", () => {
    const reversed = Object.fromEntries(Object.entries(stored).reverse())
    expect(Object.keys(optionsOf(Resilience.standard(reversed))).join(" ")).toBe(
      "fallback cache singleFlight lock totalTimeout retry hedge throttle circuitBreaker bulkhead rateLimit timeout chaos"
    )
  })

  it.effect("each try has its own timeout and counts in the breaker, and the fallback comes last", () =>
    listening(function* (events) {
      const fiber = yield* start(
        Resilience.standard({
          timeout: 100,
          circuitBreaker: { timeoutCount: 2 },
          retry: { backoff: { type: "immediate" } },
          fallback: (error: any) => error._tag
        })(Effect.never)
      )
      yield* advance(200)
      expect(peek(fiber)).toBe("CircuitOpenError")
      expect(tags(events).join(" ")).toBe(
        "TimedOut AttemptEnded RetryScheduled TimedOut AttemptEnded CircuitOpened RetryScheduled Rejected FallbackUsed CallEnded"
      )
    })
  )

  it.effect("reconfigure keeps circuits, permits, waiters and quota, and a bad spec changes nothing", () =>
    Effect.gen(function* () {
      const spec = {
        circuitBreaker: { consecutiveFailures: 1 },
        bulkhead: { concurrency: 1, queue: 1 },
        rateLimit: { limit: 5, per: "100 days" }
      }
      const policy = Resilience.standard(spec)
      yield* outcome(policy(failing, { key: "broken" }))
      const fibers = yield* startMany(2, () => policy(after(100, now)))
      const before = policy.describe()
      expect(yield* outcome(policy.reconfigure({ bulkhead: { concurrency: 9 }, rateLimit: { limit: 1 } }))).toBe(
        "InvalidOptionsError"
      )
      expect(policy.describe()).toEqual(before)
      yield* policy.reconfigure({
        ...spec,
        circuitBreaker: true,
        rateLimit: { limit: 3, per: "100 days" },
        timeout: "1s"
      })
      expect(yield* policy.bulkhead.state()).toMatchObject({ running: 1, queued: 1 })
      yield* advance(200)
      expect([
        fibers.map(peek),
        (yield* policy.rateLimiter.state()).remaining,
        yield* outcome(policy(ok, { key: "broken" }))
      ]).toEqual([[100, 200], 1, "CircuitOpenError:open"])
      yield* policy.bulkhead.reconfigure({ concurrency: 4 })
      expect(optionsOf(policy).bulkhead).toMatchObject({ concurrency: 4, queue: 1 })
    })
  )
})

describe("named policies", () => {
  const config = {
    defaults: {
      timeout: "2s",
      retry: { retries: 1, backoff: { type: "immediate" } },
      circuitBreaker: { consecutiveFailures: 2, openFor: "1s" }
    },
    policies: {
      users: {},
      search: { retry: { retries: 5 }, circuitBreaker: { probes: 2 }, replace: ["circuitBreaker"] },
      payments: { retry: false, timeout: "9s" }
    }
  } as const

  it.effect("a name overrides, replaces or removes a stage, and has its own state", () =>
    Effect.gen(function* () {
      const policies = yield* Policies
      expect(optionsOf(policies.get("search"))).toMatchObject({
        timeout: { duration: 2000 },
        retry: { retries: 5, backoff: { type: "immediate" } },
        circuitBreaker: { probes: 2, openFor: 5000, failureRate: 0.5 }
      })
      expect(Object.keys(optionsOf(policies.get("payments")))).toEqual(["circuitBreaker", "timeout"])
      expect(yield* times(2, Resilience.policy(failing, "users"))).toEqual(["boom", "CircuitOpenError:open"])
      expect(yield* ok.pipe(Resilience.policy("payments"))).toBe("ok")
      expect(() => policies.get("user")).toThrow('one of users, search, payments. Did you mean "users"?')
      expect(yield* outcome(Resilience.policy(ok, "constructor"))).toBe("defect:InvalidOptionsError")

      expect(yield* outcome(policies.reconfigure({ policies: { users: {}, broken: { cache: {} } } }))).toBe(
        "InvalidOptionsError"
      )
      yield* policies.reconfigure({ ...config, policies: { users: { timeout: "1s" }, extra: {} } })
      expect([policies.names(), yield* outcome(Resilience.policy(ok, "users"))]).toEqual([
        ["users", "extra"],
        "CircuitOpenError:open"
      ])
    }).pipe(Effect.provide(PoliciesLayer(config)))
  )

  it("work from the Promise client", async () => {
    const client = Resilience.toPromise(Resilience.policy("search"), { layer: PoliciesLayer(config) })
    expect(await client.execute(({ attempt }) => (attempt < 6 ? Promise.reject(new Error("again")) : attempt))).toBe(6)
  })

  it("have a client each, with one health report and one reconfigure", async () => {
    const clients = Resilience.namedClients(config)
    const users = clients.get("users")
    await expect(users.execute(() => Promise.reject(new Error("down")))).rejects.toThrow("down")
    await expect(clients.reconfigure({ policies: { users: { lock: { shared: true } } } })).rejects.toThrow(
      "policies.users.lock.shared"
    )
    await clients.reconfigure({ ...config, policies: { users: { fallback: "guest" }, extra: {} } })
    expect([await users.execute(() => "live"), await clients.get("extra").execute(() => "live")]).toEqual([
      "guest",
      "live"
    ])
    expect(await clients.health()).toMatchObject({
      status: "degraded",
      policies: [{ name: "users" }, { name: "extra" }]
    })
    expect(() => clients.get("search")).toThrow("one of users, extra")
    await clients.dispose()
    await expect(users.execute(() => 1)).rejects.toThrow("disposed")
  })

  it("come from the environment", () => {
    const env = {
      R_DEFAULTS_TIMEOUT: "1s",
      R_POLICIES_USER_SERVICE_TOTAL_TIMEOUT: "5s",
      R_POLICIES_SEARCH_CIRCUIT_BREAKER_PROBE_TIMEOUT: "3s",
      R_POLICIES_SEARCH_REPLACE: "retry, circuit-breaker"
    }
    expect(
      PoliciesConfig.fromEnv("R", env, { policies: { userService: { retry: true } } }).policies.userService
    ).toEqual({ retry: true, totalTimeout: 5000 })
    expect(PoliciesConfig.fromEnv("R", env, config)).toMatchObject({
      defaults: { timeout: 1000, retry: { retries: 1 } },
      policies: {
        user_service: { totalTimeout: 5000 },
        search: { circuitBreaker: { probes: 2, probeTimeout: 3000 }, replace: ["retry", "circuitBreaker"] }
      }
    })
  })
})

describe("configuration", () => {
  const expected = {
    retry: { retries: 3 },
    timeout: 5000,
    circuitBreaker: { failureRate: 0.5, windowCalls: 20 },
    rateLimit: { limits: [{ limit: 10, per: 1000, algorithm: "token-bucket" }] },
    singleFlight: true,
    hedge: false
  }

  it("takes values as people type them", () => {
    const typed = {
      retry: { retries: " 3 " },
      timeout: "5 S",
      circuitBreaker: { failureRate: "50 %", windowCalls: "20" },
      rateLimit: { limits: [{ limit: "10", per: "1 Sec", algorithm: "Token-Bucket" }] },
      singleFlight: "TRUE",
      hedge: "off"
    }
    expect(Spec.decode(typed)).toEqual(expected)
    expect(Schema.decodeUnknownSync(Schema.Struct({ users: Spec.schema }))({ users: typed })).toEqual({
      users: expected
    })
    expect(() => Schema.decodeUnknownSync(Spec.schema)({ retry: { retries: -1 } })).toThrow(/retry.retries = -1/)
  })

  it.effect("loads from a .env file through Effect's ConfigProvider", () => {
    const lines = [
      "# tuned",
      "MY_APP_RETRY_RETRIES=3",
      'MY_APP_TIMEOUT=" 5 S "',
      "MY_APP_CIRCUIT_BREAKER=true",
      "MY_APP_CIRCUIT_BREAKER_FAILURE_RATE=50%",
      "MY_APP_CIRCUIT_BREAKER_WINDOW_CALLS=20",
      "MY_APP_RATE_LIMIT_LIMITS_0_LIMIT=10",
      "MY_APP_RATE_LIMIT_LIMITS_0_PER=1s",
      "MY_APP_RATE_LIMIT_LIMITS_0_ALGORITHM=TOKEN_BUCKET",
      "MY_APP_SINGLE_FLIGHT=TRUE",
      "MY_APP_HEDGE=false",
      "OTHER=1"
    ]
    return Effect.map(
      Effect.provideService(
        Spec.load("MY_APP"),
        ConfigProvider.ConfigProvider,
        ConfigProvider.fromDotEnvContents(`\ufeff${lines.join("\r\n")}`)
      ),
      (spec) => expect(spec).toEqual(expected)
    )
  })

  it("tells a policy named load_balance from the option `balance`", () => {
    const env = {
      A_POLICIES_LOAD_BALANCE_RETRY_RETRIES: "2",
      A_POLICIES_LOAD_BALANCE_BALANCE: "true",
      A_POLICIES_SEARCH_BALANCE: "true"
    }
    expect(PoliciesConfig.fromEnv("A", env)).toEqual({
      policies: { load_balance: { retry: { retries: 2 }, balance: true }, search: { balance: true } }
    })
  })

  it("lays the environment over defaults in code", () => {
    const when = () => true
    expect(Spec.fromEnv("A", { "\ufeffA_RETRY_RETRIES": "1" }, { timeout: "1s", retry: { retries: 9, when } })).toEqual(
      {
        timeout: 1000,
        retry: { retries: 1, when }
      }
    )
  })

  it("a stored spec that uses every stage opens whole, and reading it twice changes nothing", () => {
    const spec = Spec.decode(stored)
    const paths = (value, path = ""): Array<string> =>
      typeof value === "object"
        ? Object.entries(value).flatMap(([key, inner]) => paths(inner, `${path}/${key}`))
        : [path]
    expect(paths(spec)).toEqual(paths(stored))
    expect(spec).toMatchObject({
      cache: { ttl: 60_000, ttlJitter: 0.1 },
      hedge: { delay: "p99" },
      circuitBreaker: { openFor: { delays: [1000, 10_000] } }
    })
    expect(Spec.decode(JSON.parse(JSON.stringify(spec)))).toEqual(spec)
  })

  it("the JSON Schema accepts that spec and refuses bad ones, by an independent validator", () => {
    const validate = new Ajv2020().compile(Spec.jsonSchema())
    expect([validate({ $schema: "x", ...stored }), validate.errors]).toEqual([true, null])
    for (const bad of [
      { retrry: true },
      { retry: { retries: -1 } },
      { timeout: "soon" },
      { circuitBreaker: { failureRate: 2 } },
      { retry: { when: "x" } }
    ])
      expect(validate(bad), JSON.stringify(bad)).toBe(false)
    expect(
      new Ajv2020().validate(PoliciesConfig.jsonSchema(), {
        defaults: { retry: true },
        policies: { a: { replace: ["retry"] } }
      })
    ).toBe(true)
  })
})
