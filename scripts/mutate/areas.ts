/** Which files are mutated, and which tests run against each. */
import { existsSync, globSync, readFileSync } from "node:fs"

/** `src/<path>.ts` is tested by `test/<path>.test.ts`, and by any `test/<path>.<subject>.test.ts`. */
const decisions: Record<string, ReadonlyArray<string>> = {
  breaker: ["Layer/CircuitBreaker/state", "Layer/CircuitBreaker/trip", "Layer/CircuitBreaker/record"],
  limiter: ["Layer/RateLimiter/rules", "Layer/RateLimiter/account", "Store/quotas/meters", "Store/quotas/algorithms"],
  bulkhead: ["Layer/Bulkhead/rules"],
  adaptive: [
    "Layer/Bulkhead/adaptive/rules",
    "Layer/Bulkhead/adaptive/estimates",
    "Layer/Bulkhead/adaptive/probe",
    "Layer/Bulkhead/adaptive/prober",
    "Layer/Bulkhead/adaptive/limit"
  ],
  throttle: ["Layer/Throttle/rules"],
  cache: ["Layer/Cache/rules"],
  retry: ["Resilience/stages/retry/rules"],
  hedge: ["Resilience/stages/hedge/rules"],
  budget: ["Resilience/stages/budget/accounts"],
  routing: ["Resilience/spec/routing/rules"],
  internal: ["internal/call/outcome", "internal/collections/window"],
  http: [
    "Http/rateLimitField",
    "Http/client/rules",
    "Http/client/transportErrors",
    "Http/client/waits",
    "Http/client/endpoints",
    "Http/client/preset",
    "Http/server/quotaFields",
    "Http/server/responses",
    "Http/server/address"
  ]
}

/** Files that are tested through another. */
const testedAs: Readonly<Record<string, string>> = { "Store/quotas/algorithms": "Store/quotas/meters" }

interface Engine {
  /** Globs in `src`. The decision files are left out. */
  readonly sources: ReadonlyArray<string>
  /** Globs in `test`, without `.test.ts`. They run in this order, so the quick and the closely related go first. */
  readonly tests: ReadonlyArray<string>
  readonly postgres?: boolean
}

/** The quick tests of all stages. A mutant runs only those that reach it. */
const ACROSS = [
  "agreement/*",
  "Resilience/{controls,userCode}",
  "nesting",
  "Store/access",
  "Resilience/stream/*",
  "Telemetry/truth",
  "Resilience/spec/spec",
  "lifetimes",
  "Store/sharing",
  "interruption"
]

const layer = (name: string, ...more: Array<string>): Engine => ({
  sources: [`Layer/${name}/**/*.ts`],
  tests: [`Layer/${name}/**/*`, `Layer/${name}`, "Layer/options", ...more, ...ACROSS]
})

const stage = (name: string, ...more: Array<string>): Engine => ({
  sources: [`Resilience/stages/${name}{.ts,/**/*.ts}`],
  tests: [`Resilience/stages/${name}/**/*`, `Resilience/stages/${name}`, ...more, ...ACROSS]
})

const engines: Record<string, Engine> = {
  "breaker-engine": layer("CircuitBreaker"),
  "limiter-engine": layer("RateLimiter", "Store/waiters"),
  "bulkhead-engine": layer("Bulkhead", "Store/waiters"),
  "throttle-engine": layer("Throttle", "Layer/Bulkhead/adaptive/behaviour", "Layer/Bulkhead"),
  "lock-engine": layer("Lock", "Store/waiters"),
  "cache-engine": layer("Cache"),
  "flight-engine": layer("SingleFlight", "Layer/Cache/*", "Layer/Cache"),
  "retry-engine": stage("retry", "Resilience/stages/hedge"),
  "hedge-engine": stage("hedge"),
  "timeout-engine": {
    ...stage("timeout", "Resilience/stages/{retry,hedge}", "Resilience/client/*", "Layer/Bulkhead/adaptive/behaviour"),
    sources: ["Resilience/stages/timeout.ts", "Layer/timed.ts"]
  },
  nesting: {
    sources: ["internal/call/{holds,deadlocks}.ts"],
    tests: ["nesting", "agreement/deadlocks", "Layer/{Lock,SingleFlight}/*", "Layer/CircuitBreaker/probing", ...ACROSS]
  },
  client: { sources: ["Resilience/client/**/*.ts"], tests: ["Resilience/client/*", ...ACROSS] },
  // The fleet's tests are left out, since a mutant is not switched on in the processes that they start.
  sql: {
    sources: ["Store/Sql/**/*.ts"],
    tests: [
      "Store/Sql/!(failover|fleet|sessions|store)",
      "Store/Sql/store",
      "Store/{refusals,corrections}",
      "Store/Sql/sessions"
    ],
    postgres: true
  },
  admission: {
    sources: ["Http/server/{admission,answers,visit}.ts"],
    tests: ["Http/server/admission", "Http/server/{server,nodeMiddleware,deadlines}", "Http/server/loopGate"]
  }
}

export interface Area {
  readonly name: string
  readonly kind: "decisions" | "engines"
  readonly sources: ReadonlyArray<string>
  readonly testsOf: (sources: ReadonlyArray<string>) => ReadonlyArray<string>
  readonly postgres?: boolean | undefined
}

const filesOf = (globs: ReadonlyArray<string>): Array<string> => [
  ...new Set(globs.flatMap((glob) => globSync(glob).sort()))
]

const existing = (file: string): string => {
  if (!existsSync(file)) throw new Error(`${file} is listed in scripts/mutate/areas.ts, and does not exist`)
  return file
}

const directTestsOf = (source: string): Array<string> => {
  const path = source.slice("src/".length, -".ts".length)
  return [existing(`test/${testedAs[path] ?? path}.test.ts`), ...filesOf([`test/${path}.*.test.ts`])]
}

const decisionAreas = Object.entries(decisions).map(([name, paths]): Area => ({
  name,
  kind: "decisions",
  sources: paths.map((path) => existing(`src/${path}.ts`)),
  testsOf: (sources) => sources.flatMap(directTestsOf)
}))
const decisionFiles = decisionAreas.flatMap(({ sources }) => sources)
const decisionTests = decisionFiles.flatMap(directTestsOf)

const engineAreas = Object.entries(engines).map(([name, { postgres, sources, tests }]): Area => ({
  name,
  kind: "engines",
  sources: filesOf(sources.map((glob) => `src/${glob}`)).filter((file) => !decisionFiles.includes(file)),
  testsOf: () => filesOf(tests.map((glob) => `test/${glob}.test.ts`)).filter((file) => !decisionTests.includes(file)),
  postgres
}))
export const areas = [...decisionAreas, ...engineAreas]

for (const { name, sources } of areas) {
  if (sources.length === 0) throw new Error(`The area ${name} in scripts/mutate/areas.ts matches no file`)
  // A mutant of such a file could delete any path, or start a process that is not kept on loopback.
  const unsafe = sources.find((file) => /"(?:node:)?(?:fs|child_process)(?:\/\w+)?"/.test(readFileSync(file, "utf8")))
  if (unsafe !== undefined) throw new Error(`${unsafe} uses files or processes, so it must not be mutated`)
}
