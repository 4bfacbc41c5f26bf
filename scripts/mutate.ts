/**
 * Makes small changes to the decision code with Stryker, and fails if the tests of any area miss more than a tenth.
 *
 * Usage: npm run mutate -- [area or part of a file's path]... [--concurrency n]
 */
import { existsSync, globSync } from "node:fs"
import { parseArgs } from "node:util"
import { Stryker } from "@stryker-mutator/core"

/** `src/<path>.ts` is tested by `test/<path>.test.ts`, and by any `test/<path>.<subject>.test.ts`. */
const areas: Record<string, ReadonlyArray<string>> = {
  breaker: ["Layer/CircuitBreaker/state", "Layer/CircuitBreaker/trip", "Layer/CircuitBreaker/record"],
  limiter: ["Layer/RateLimiter/rules", "Layer/RateLimiter/account", "Store/quotas/meters", "Store/quotas/algorithms"],
  bulkhead: ["Layer/Bulkhead/rules"],
  adaptive: [
    "Layer/Bulkhead/adaptive/rules",
    "Layer/Bulkhead/adaptive/estimates",
    "Layer/Bulkhead/adaptive/probe",
    "Layer/Bulkhead/adaptive/limit"
  ],
  throttle: ["Layer/Throttle/rules"],
  cache: ["Layer/Cache/rules"],
  retry: ["Resilience/stages/retry/rules"],
  hedge: ["Resilience/stages/hedge/rules"],
  budget: ["Resilience/stages/budget/accounts"],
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

const THRESHOLD = 90

const sourceOf = (path: string): string => `src/${path}.ts`
/** Files that are tested through another. */
const testedAs: Readonly<Record<string, string>> = { "Store/quotas/algorithms": "Store/quotas/meters" }
const testOf = (path: string): string => `test/${testedAs[path] ?? path}.test.ts`
const testsOf = (path: string): Array<string> => [testOf(path), ...globSync(`test/${path}.*.test.ts`)]

const { positionals, values } = parseArgs({ allowPositionals: true, options: { concurrency: { type: "string" } } })

const selects = (word: string, area: string, path: string): boolean =>
  Object.hasOwn(areas, word) ? word === area : sourceOf(path).includes(word)

for (const word of positionals) {
  if (!Object.entries(areas).some(([area, paths]) => paths.some((path) => selects(word, area, path))))
    throw new Error(`"${word}" is no area (${Object.keys(areas).join(", ")}) and no part of a listed file's path`)
}
for (const file of Object.values(areas).flatMap((paths) => [...paths.map(sourceOf), ...paths.map(testOf)])) {
  if (!existsSync(file)) throw new Error(`${file} is listed in scripts/mutate.ts, and does not exist`)
}

const scores: Record<string, { mutants: number; killed: number; percent: number; seconds: number }> = {}

const score = (name: string, mutants: number, killed: number, seconds: number): void => {
  scores[name] = { mutants, killed, percent: Math.floor((killed / mutants) * 1000) / 10, seconds }
}

for (const [area, listed] of Object.entries(areas)) {
  const paths = listed.filter(
    (path) => positionals.length === 0 || positionals.some((word) => selects(word, area, path))
  )
  if (paths.length === 0) continue
  console.log(`\n== ${area}`)
  const start = performance.now()
  const results = await new Stryker({
    mutate: paths.map(sourceOf),
    testRunner: "vitest",
    vitest: { configFile: "vitest.mutate.config.ts" },
    // What to leave out of the copy that Stryker works on.
    ignorePatterns: [
      "/dist",
      "/reports",
      // Stryker would rewrite these through an API that TypeScript 7 does not have.
      "/tsconfig*.json",
      // Its `testFiles` option would switch mutants on only after their module has loaded, so some would wrongly survive.
      "/test/**/*.test.ts",
      ...paths.flatMap(testsOf).map((file) => `!/${file}`)
    ],
    disableTypeChecks: false,
    cleanTempDir: "always",
    reporters: ["clear-text", "html"],
    clearTextReporter: { reportTests: false, logTests: false },
    htmlReporter: { fileName: `reports/mutation/${area}.html` },
    ...(values.concurrency !== undefined && { concurrency: Number(values.concurrency) })
  }).runMutationTest()
  const count = (...statuses: Array<string>): number => results.filter(({ status }) => statuses.includes(status)).length
  // As in Stryker's own score, a mutant that keeps a test file from loading counts neither way.
  const killed = count("Killed", "Timeout")
  score(area, killed + count("Survived", "NoCoverage"), killed, Math.round((performance.now() - start) / 1000))
}

const failed = Object.keys(scores).filter((area) => !(scores[area]!.percent >= THRESHOLD))
const sum = (column: "mutants" | "killed" | "seconds"): number =>
  Object.values(scores).reduce((total, row) => total + row[column], 0)
score("all", sum("mutants"), sum("killed"), sum("seconds"))
console.table(scores)
if (failed.length > 0) {
  console.error(`Below ${THRESHOLD}% killed: ${failed.join(", ")}`)
  process.exitCode = 1
}
