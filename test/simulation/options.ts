/** The values that are drawn for each option of each stage, and of a call. Durations are milliseconds. */
import type { Dice } from "./dice.ts"
import type { World } from "./world.ts"

/** The values of an option that is sometimes given, those of a required one, or the reason for never drawing it. */
export type Entry = ReadonlyArray<unknown> | { readonly always: ReadonlyArray<unknown> } | string
export type Table = Readonly<Record<string, Entry>>

const always = (...values: Array<unknown>) => ({ always: values })

const isFailure = (error: any) => error?.kind !== "notFound"
const isDown = (error: any) => error?.kind === "down"
const isNotFound = (error: any) => error?.kind === "notFound"
const isBad = (result: any) => result?.kind === "bad"
const isGood = (result: any) => result?.kind === "ok"
const isFailureSoon = async (error: any) => isFailure(error)
const isBadSoon = async (result: any) => isBad(result)
export const SLOW_PREDICATE_MS = 3
export const isBadLater = (result: any, world: World) =>
  new Promise((done) => world.after(SLOW_PREDICATE_MS, () => done(isBad(result))))
const isAnyResult = () => true
const noTtlIfBad = (result: any) => (isBad(result) ? 0 : undefined)
const ttlByKind = (result: any) => (isBad(result) ? 150 : 35)
const askedWait = (outcome: any) => outcome?.retryAfterMs
const waitIfDown = (outcome: any) => (isDown(outcome) ? 20 : undefined)
const fallback = () => ({ kind: "fallback" })
const chaosError = () => Object.assign(new Error("chaos"), { kind: "chaos" })
const healthy = () => true
const discard = () => {}
const nothing = () => {}

export const KEYS = ["a", "b"]
const judge = { when: [isFailure, isDown], whenResult: [isBad] }
const budget = [true, { minimum: 1, ratio: 0.1, window: 500 }, { minimum: 0, ratio: 0.5, perKey: true }]
export const PRIORITIES = ["low", "normal", "high", "critical"]
/** The first is noisy. */
export const TENANTS = ["t", "t", "t", "u", "v"]
const fromCall = "Each call draws its own"
const whenRouted = "routes.ts draws it, for the histories that fail over"
const keyed = { maxKeys: [1, 100, 100], key: fromCall }
const stored = { shared: [true], onStoreError: "The memory store never fails" }
const twoLimits = [
  { limit: 4, per: 100 },
  { limit: 6, per: 200, unit: "tokens", algorithm: "sliding-window" }
]

export const stageOptions: Readonly<Record<string, Table>> = {
  fallback: { with: always(fallback), ...judge },
  cache: {
    ...keyed,
    ...stored,
    ttl: always(0, 20, 60, 400),
    ttlOf: [noTtlIfBad, noTtlIfBad, ttlByKind],
    ttlJitter: [0.5],
    errorTtl: [10],
    capacity: [1],
    maxSize: [2, 100_000],
    sizeOf: [() => 1],
    staleWhileRevalidate: [50, 1000],
    staleIfError: [50, 1000],
    softTimeout: [1, 12, 70],
    keepLoading: [0, 25, 500],
    version: ["2"],
    keepError: [isNotFound],
    keepResult: [isGood, isGood, isAnyResult],
    when: "Another name for keepError",
    whenResult: "Another name for keepResult",
    refresh: fromCall,
    store: "`shared` takes the same path through the engine",
    storeTimeout: "It bounds only `store`",
    schema: "The results are plain JSON",
    errorSchema: "A decoded error is a copy, and the checks know errors by identity"
  },
  singleFlight: {},
  lock: { ...keyed, shared: [true], ttl: [300], maxWait: [0, 35, 200], queue: [0, 1, 3] },
  totalTimeout: { duration: always(45, 110, 400), cooperative: [true] },
  retry: {
    when: [...judge.when, isFailureSoon],
    whenResult: [isBad, isBadSoon, isBadLater],
    retries: [0, 1, 2, 5],
    backoff: [{ type: "immediate" }, { type: "constant", delay: 15 }, { type: "delays", delays: [5, 70] }],
    unless: [isNotFound],
    retryAfter: [askedWait],
    maxRetryAfter: [10],
    beforeRetry: [nothing],
    budget,
    collectErrors: [true],
    skipExhausted: [true]
  },
  hedge: {
    ...judge,
    delay: always(0, 8, 25, "p50"),
    initialDelay: [12],
    hedges: [0, 2],
    retryAfter: [askedWait],
    budget
  },
  throttle: { ...keyed, ...judge, multiplier: [1], window: [300], minimumCalls: always(1, 3), priority: fromCall },
  circuitBreaker: {
    ...keyed,
    ...stored,
    ...judge,
    consecutiveFailures: [1, 2],
    failureRate: [0.3, 1],
    failureCount: [1, 2],
    timeoutCount: [1],
    slowCallRate: [0.5],
    slowCallDuration: [30],
    window: [200],
    windowCalls: [3],
    minimumCalls: always(1, 2, 3),
    openFor: always(10, 55, 300, { type: "exponential", base: 20, cap: 500 }),
    probes: [2, 3],
    successThreshold: [1],
    probeTimeout: [22],
    healthCheck: [healthy],
    rampUp: [100],
    mode: ["enforce", "observe"],
    quorum: [2],
    otherErrors: ["ignore", "success"],
    retryAfter: [waitIfDown]
  },
  bulkhead: {
    ...keyed,
    ...stored,
    ...judge,
    concurrency: always(1, 1, 2, 3, "adaptive"),
    queue: always(0, 1, 3, 20, 20),
    maxWait: [18, 150],
    minConcurrency: [1, 2],
    maxConcurrency: [2, 3],
    ttl: [300],
    priority: fromCall,
    tenant: fromCall,
    permits: fromCall
  },
  rateLimit: {
    ...keyed,
    ...stored,
    ...judge,
    limit: always(1, 2, 4, undefined),
    per: always(40, 130, undefined),
    algorithm: ["leaky-bucket", "fixed-window", "sliding-window", "sliding-window"],
    burst: [1, 5],
    limits: [twoLimits],
    unit: "One of `limits` has a unit",
    maxWait: always(0, 65, 1000, 1000),
    queue: [0, 2],
    overflow: ["share"],
    count: ["calls", "failures"],
    cost: fromCall,
    priority: fromCall
  },
  timeout: { duration: always(10, 30, 100), cooperative: [true] },
  chaos: {
    enabled: always(true),
    rate: always(0.3),
    seed: [1],
    latency: [7, { min: 1, max: 60 }],
    behavior: [nothing],
    error: [chaosError],
    result: [{ kind: "chaos" }]
  }
}

/** What a spec has beside its stages. */
export const specOptions: Table = { name: "Each history has one policy", onDiscard: [discard], balance: whenRouted }

/** Calls with `key` use the first two of these keys too. */
export const KEY_LISTS = [["a", "b"], ["a", "b"], ["b", "a"], ["a", "b", "c"], ["a"]]

/** No other timeout is this long, so an error tells whose it was. */
export const CALL_TOTAL_TIMEOUTS = [28, 90]

export const callOptions: Table = {
  key: KEYS,
  keys: whenRouted,
  cacheKey: always("x", "x", "y", undefined),
  refresh: [true, false, false],
  lockKey: KEYS,
  priority: PRIORITIES,
  tenant: TENANTS,
  permits: [1, 2],
  cost: [0, 2, 3],
  timeout: [false, 20],
  totalTimeout: [false, ...CALL_TOTAL_TIMEOUTS],
  data: "It is the call itself, so that each event names its call"
}

const notCached = "A stream is never cached"
export const streamCallOptions: Table = { ...callOptions, cacheKey: notCached, refresh: notCached }

/** Each option that is not required is given with the chance `share`. */
export const drawFrom = (dice: Dice, table: Table, share: number) => {
  const options: Record<string, any> = {}
  for (const [name, entry] of Object.entries(table)) {
    if (typeof entry === "string") continue
    const value = "always" in entry ? dice.pick(entry.always) : dice.chance(share) ? dice.pick(entry) : undefined
    if (value !== undefined) options[name] = value
  }
  return options
}
