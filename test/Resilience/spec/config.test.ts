import { describe, expect, it, onTestFinished, vi } from "vitest"
import { resilientFetch } from "../../../src/Http/client/fetch.ts"
import { PoliciesConfig, Resilience, Spec } from "../../../src/index.ts"
import { serve, statuses } from "../../support/http.ts"
import { boom, virtualTime, watch } from "../../support/index.ts"

const described = (spec) => Resilience.toPromise(spec).describe()
const under = (prefix, lines) =>
  Object.fromEntries(lines.split(" ").map((line) => `${prefix}_${line}`.split("=") as [string, string]))
const fromEnv = (lines, defaults?): any => Spec.fromEnv("USERS", under("USERS", lines), defaults)

const base: any = {
  totalTimeout: { duration: "9s", cooperative: true },
  timeout: { duration: "2s", cooperative: true },
  retry: {
    retries: 4,
    backoff: { type: "linear", base: "1s", step: "2s", jitter: "none" },
    budget: { ratio: 0.3, minimum: 7 }
  },
  hedge: { delay: "1s", budget: { ratio: 0.2, minimum: 3 } },
  circuitBreaker: { consecutiveFailures: 3, openFor: { type: "exponential", base: "5s", cap: "1m" } },
  bulkhead: { concurrency: 2, queue: 9 },
  rateLimit: {
    limits: [
      { limit: 10, per: "1s" },
      { limit: 100, per: "1m" }
    ]
  }
}

/** A copy of `spec` with one value set. */
const setting = (spec, path, value) => {
  const [copy, keys] = [structuredClone(spec), path.split(".")]
  keys.slice(0, -1).reduce((node, key) => (node[key] ??= {}), copy)[keys.at(-1)] = value
  return copy
}

describe.each([
  ["timeout", "30ms", "timeout.duration"],
  ["totalTimeout", "30s", "totalTimeout.duration"],
  ["timeout.cooperative", false],
  ["retry.retries", 1],
  ["retry.backoff.base", "250ms"],
  ["retry.backoff.cap", "7s"],
  ["retry.budget.ratio", 0.5],
  ["retry.budget", true, "retry.budget.minimum", 7],
  ["hedge.budget.minimum", 1],
  ["circuitBreaker.openFor.cap", "2m"],
  ["bulkhead.queue", 1]
] as Array<[string, unknown, string?, unknown?]>)("%s = %s leaves the rest", (path, value, at = path, is = value) => {
  const [change, expected] = [setting({}, path, value), described(setting(base, at, is))]
  const line = `${path.replace(/\.|(?=[A-Z])/g, "_").toUpperCase()}=${String(value)}`
  const named = (config) => ({ ...Resilience.namedClients(config).get("users").describe(), name: expected.name })

  it("from the environment and from JSON", () => {
    expect(described(fromEnv(line, base))).toEqual(expected)
    expect(described(Spec.decode(JSON.stringify(change), base))).toEqual(expected)
  })

  it("in named policies", () => {
    const [inDefaults, inPolicy] = [{ defaults: base, policies: { users: {} } }, { policies: { users: base } }]
    for (const config of [
      { defaults: base, policies: { users: change } },
      PoliciesConfig.fromEnv("R", under("R_DEFAULTS", line), inDefaults),
      PoliciesConfig.fromEnv("R", under("R_POLICIES_USERS", line), inDefaults),
      PoliciesConfig.fromEnv("R", under("R_POLICIES_USERS", line), inPolicy),
      PoliciesConfig.decode({ policies: { users: change } }, inPolicy)
    ])
      expect(named(config)).toEqual(expected)
  })
})

it("a stage's reconfigure changes one part of its backoff", async () => {
  const client: any = Resilience.toPromise(base)
  await client.circuitBreaker.reconfigure({ openFor: { cap: "2m" } })
  expect(client.describe()).toEqual(described(setting(base, "circuitBreaker.openFor.cap", "2m")))
})

describe("a backoff", () => {
  it("that names its type replaces the whole", () =>
    expect(fromEnv("RETRY_BACKOFF_TYPE=linear RETRY_BACKOFF_BASE=3s", base).retry.backoff).toEqual({
      type: "linear",
      base: 3000
    }))

  it("with no type and no defaults changes the usual one", async () => {
    const { advance, layer } = await virtualTime()
    const delays: Array<number> = []
    const client = Resilience.toPromise(fromEnv("RETRY_RETRIES=2 RETRY_BACKOFF_BASE=1s RETRY_BACKOFF_JITTER=none"), {
      layer,
      onEvent: (event) => (event._tag === "RetryScheduled" ? void delays.push(event.delayMs) : undefined)
    })
    const call = watch(client.execute(() => Promise.reject(boom)))
    for (const millis of [1000, 2000]) await advance(millis)
    expect([delays, call.error]).toEqual([[1000, 2000], boom])
  })

  it("refuses a part that its type does not have", () =>
    expect(() => fromEnv("RETRY_BACKOFF_FACTOR=3", base)).toThrow("retry.backoff.factor"))
})

describe("a list", () => {
  const expected = described(setting(base, "rateLimit.limits.1.limit", 5))

  it("has one value set from the environment", () =>
    expect(described(fromEnv("RATE_LIMIT_LIMITS_1_LIMIT=5", base))).toEqual(expected))

  it("has it set for one policy, from the defaults", () => {
    const env = under("R_POLICIES_USER_SEARCH", "RATE_LIMIT_LIMITS_1_LIMIT=5")
    const config = PoliciesConfig.fromEnv("R", env, { defaults: base, policies: { userSearch: {}, other: {} } })
    expect(["userSearch", "other"].map((name) => Resilience.namedClients(config).get(name).describe())).toEqual([
      { ...expected, name: "userSearch" },
      { ...described(base), name: "other" }
    ])
  })

  it("grows by an item, and is replaced by JSON or by commas", () => {
    const limit = { limit: 1, per: 1000 }
    expect(fromEnv("RATE_LIMIT_LIMITS_2_LIMIT=1 RATE_LIMIT_LIMITS_2_PER=1h", base).rateLimit.limits).toHaveLength(3)
    expect(Spec.decode({ rateLimit: { limits: [limit] } }, base).rateLimit).toEqual({ limits: [limit] })
    expect(fromEnv("REPEAT_ON=503", { repeatOn: [429, 502] }).repeatOn).toEqual([503])
  })
})

describe("FALLBACK", () => {
  const answer = (line, fallback: unknown = "guest") =>
    Resilience.toPromise(fromEnv(line, { fallback }))
      .execute(() => Promise.reject(boom))
      .catch((error) => error)

  it.each([
    ...["off", "OFF", "false", "no"].map((word) => [`FALLBACK=${word}`, boom]),
    ...["on", "true", "yes"].map((word) => [`FALLBACK=${word}`, "guest"]),
    ["FALLBACK=nobody", "nobody"],
    ["FALLBACK_WITH=off", "off"]
  ])("%s", async (line, expected) => expect(await answer(line)).toBe(expected))

  it("keeps its `when` as its value changes", async () =>
    expect(await answer("FALLBACK_WITH=nobody", { with: "guest", when: () => false })).toBe(boom))

  it("does not mix the fields of two values", async () =>
    expect(await answer("FALLBACK_WITH_ID=7", { with: { name: "guest" } })).toEqual({ id: "7" }))

  it("cannot be switched on if there is none", () =>
    expect(() => fromEnv("FALLBACK=on")).toThrow("USERS_FALLBACK_WITH"))
})

describe("a duration", () => {
  it("that reads two ways gets one warning", () => {
    const warn = vi.spyOn(console, "warn").mockImplementation(() => {})
    onTestFinished(() => warn.mockRestore())
    const read = ["1.500ms", "1.500ms", "1.5s", "0.250s", "1500ms"].map((text) => fromEnv(`TIMEOUT=${text}`).timeout)
    expect(read).toEqual([1.5, 1.5, 1500, 250, 1500])
    expect(warn.mock.calls).toEqual([[expect.stringContaining('timeout = "1.500ms" as 1.5 ms')]])
  })

  it("with no unit is shown with one", () =>
    expect(() => fromEnv("TIMEOUT=5000")).toThrow('text with a unit, such as "5000ms" or "5000s"'))
})

describe.each([
  ["process.env", (env) => env],
  [
    "a .env file",
    (env) =>
      Object.entries(env)
        .map((entry) => entry.join("="))
        .join("\n")
  ]
])("the variables of %s", (_, source) => {
  const load = (name) => Spec.fromEnv("USERS", source({ USERS_TIMEOUT: "2s", [`USERS_${name}`]: "SECRET" }))
  const refusal = (name) => {
    try {
      return void load(name)
    } catch (error: any) {
      return error.message
    }
  }

  it("are left alone if they are the app's or Kubernetes'", () => {
    const own = `URL BASE_URL API_KEY API_VERSION TOKEN HOST PORT DB_HOST DB_NAME DB_POOL_SIZE DATABASE_URL CLIENT_ID
      CLIENT_SECRET REGION BUCKET TABLE TABLE_NAME TOPIC QUEUE QUEUE_URL QUEUE_NAME LOG_LEVEL DEBUG ENABLED ENV MODE
      PAGE_SIZE BATCH_SIZE NAMESPACE CACHE_URL CACHE_HOST CACHE_REDIS_URL LOCK_FILE FALLBACK_URL CALLBACK CALLBACK_URL
      ROLLBACK FEEDBACK_EMAIL TIMEZONE LOCALE CA_CERT TLS_CERT REPLICAS IMAGE STREAM STREAM_NAME HEALTH_CHECK_PATH
      SERVICE_HOST SERVICE_PORT SERVICE_PORT_HTTP PORT_80_TCP PORT_80_TCP_ADDR PORT_80_TCP_PORT PORT_80_TCP_PROTO
      CACHE_SERVICE_HOST CACHE_SERVICE_PORT_REDIS CACHE_PORT CACHE_PORT_6379_TCP CACHE_PORT_6379_TCP_PROTO
      DB_SERVICE_HOST BALANCER_SERVICE_HOST RATE_LIMITER_PORT_80_TCP STREAMING_SERVICE_HOST`.split(/\s+/)
    expect(own.filter(refusal)).toEqual([])
    expect(own.map(load)).toEqual(own.map(() => ({ timeout: 2000 })))
  })

  it("are refused, without their value, if they look like an option", () => {
    const misspelt = `TIMEOTU TIMOUT TIMEOUTS TIMEOUT_MS TOTAL_TIMOUT RETRY_MAX RETRY_RETIRES RETRIES RETYR_RETRIES
      RETRY_BACKOFF_BAES CIRCUIT_BRAKER_OPEN_FOR CIRCUIT_BREAKER_OPEN_FRO BREAKER_OPEN_FOR FAILURE_RATE CONCURRENCY
      BULKHED_CONCURRENCY RATE_LIMITER_LIMIT RATE_LIMT_LIMIT CAHCE_TTL HEGDE_DELAY FALBACK IDEMPOTENCE_KEY`.split(/\s+/)
    expect(misspelt.filter((name) => !refusal(name)?.includes(`USERS_${name}`))).toEqual([])
    expect(misspelt.map(refusal).join()).not.toContain("SECRET")
    expect(refusal("TIMEOTU")).toMatch(/did you mean "?timeout/i)
  })
})

it("the app's own lines of a .env file may be anything", () =>
  expect(
    Spec.fromEnv("USERS", 'USERS_PEM="-- BEGIN\nUSERS_TIMEOUT=9s\n-- END"\nUSERS_DEBUG\nUSERS_RETRY=true')
  ).toEqual({ retry: true }))

it("the app's variables alone are no spec", () => expect(() => fromEnv("URL=x")).toThrow("name no option: USERS_URL"))

it("named policies leave the app's variables too, and refuse one with no DEFAULTS", () => {
  const load = (lines) => PoliciesConfig.fromEnv("R", under("R", `DEFAULTS_TIMEOUT=2s ${lines}`), { policies: {} })
  expect(load("URL=x SERVICE_HOST=x PORT_80_TCP=x")).toEqual({ defaults: { timeout: 2000 }, policies: {} })
  for (const name of ["TIMEOUT", "RETRY_RETRIES", "DEFAULT_TIMEOUT", "POLICY_USERS_TIMEOUT"])
    expect(() => load(`${name}=1s`), name).toThrow(`R_${name}`)
})

describe("HTTP options", () => {
  const quick = { retry: { retries: 1, backoff: { type: "immediate" } } }

  it.each([
    ["URL=x", [503], false],
    ["IDEMPOTENCY_KEY=true", [503, 200], true],
    ["REPEAT_ON=429,503", [503, 200], false],
    ["IDEMPOTENT=yes", [503, 200], false]
  ])("%s reaches a real POST", async (line, answers, hasKey) => {
    const { seen, url } = await serve(statuses(503, 200))
    const { status } = await resilientFetch(fromEnv(line, quick))(url, { method: "POST", body: "order" })
    expect([status, seen.length, "idempotency-key" in seen[0].headers]).toEqual([
      answers.at(-1),
      answers.length,
      hasKey
    ])
  })

  it("are all read", () => {
    const lines = "PAUSE_ON_429=on FOLLOW_QUOTA=on STREAMING=on IDLE_TIMEOUT=5s PROPAGATE=https://a.test,https://b.test"
    expect(fromEnv(lines)).toEqual({
      pauseOn429: true,
      followQuota: true,
      streaming: true,
      idleTimeout: 5000,
      propagate: ["https://a.test", "https://b.test"]
    })
  })

  it("are checked, and refused by a client that is not for HTTP", () => {
    expect(() => fromEnv("REPEAT_ON=200")).toThrow("repeatOn[0]")
    expect(() => described(fromEnv("REPEAT_ON=503"))).toThrow("repeatOn")
  })
})

it.each([
  "// a comment",
  "/* a comment */",
  '"timeout": NaN,',
  '"timeout": -Infinity,',
  '"timeout": undefined,',
  '"retry": True,',
  '"retry": tru,',
  "\"timeout\": '2s',",
  '"timeout": “2s”,',
  '"timeout": 2s,',
  'timeout: "2s",',
  '"timeout": ,',
  '"timeout": "2s,',
  '"repeatOn": [429,],',
  '"retry": { "retries": 1, },'
])("a JSON file with %s is refused with its line", (line) => {
  for (const end of ["\n", "\r\n"])
    expect(() => Spec.decode(["{", '"name": "// NaN \\" ,]",', line, '"hedge": false', "}"].join(end))).toThrow(
      "not JSON, at line 3"
    )
})
