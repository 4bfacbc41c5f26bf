/**
 * Makes small changes to the source with Stryker, and fails if the tests of any area miss too many.
 *
 * Usage: npm run mutate -- [area, "decisions", "engines" or part of a file's path]...
 *                          [--sample n|n%|all] [--seed text] [--concurrency n]
 */
import { readFileSync } from "node:fs"
import { relative } from "node:path"
import { parseArgs } from "node:util"
import { Stryker } from "@stryker-mutator/core"
import { type Area, areas } from "./mutate/areas.ts"
import { share } from "./mutate/settings.ts"
import { startPostgres } from "./postgres-server.ts"

/** The percentage of mutants that must die. */
const THRESHOLD = { decisions: 90, engines: 85 }
const DEFAULT_SAMPLE = { decisions: "all", engines: "100" }

const { positionals, values } = parseArgs({
  allowPositionals: true,
  options: { concurrency: { type: "string" }, sample: { type: "string" }, seed: { type: "string", default: "1" } }
})
if (!/^(?:all|[1-9]\d*%?)$/.test(values.sample ?? "all"))
  throw new Error('--sample must be "all", a number above 0 or a percentage')

const names = [...Object.keys(THRESHOLD), ...areas.map(({ name }) => name)]

const selects = (word: string, { kind, name }: Area, file: string): boolean =>
  names.includes(word) ? word === name || word === kind : file.includes(word)

for (const word of positionals) {
  if (!areas.some((area) => area.sources.some((file) => selects(word, area, file))))
    throw new Error(`"${word}" is no area (${names.join(", ")}) and no part of a listed file's path`)
}

type Result = Awaited<ReturnType<Stryker["runMutationTest"]>>[number]

const run = async (area: Area, sources: ReadonlyArray<string>): Promise<Array<Result>> => {
  const sample = values.sample ?? DEFAULT_SAMPLE[area.kind]
  const postgres = area.postgres === true ? await startPostgres() : undefined
  // Two mutants at once would share the database.
  const concurrency = postgres === undefined ? values.concurrency : "1"
  share({
    tests: area.testsOf(sources),
    sample,
    seed: values.seed,
    // Waiting for a busy database is idle time too.
    idleMs: postgres === undefined ? 3000 : 12_000,
    postgresPort: postgres?.config.port
  })
  return new Stryker({
    mutate: [...sources],
    testRunner: "vitest",
    vitest: { configFile: "vitest.mutate.config.ts", related: false },
    appendPlugins: ["./scripts/mutate/sample.ts"],
    // What to leave out of the copy that Stryker works on. It would rewrite a tsconfig through an API that TypeScript 7 lacks.
    ignorePatterns: ["/dist", "/reports", "/tsconfig*.json"],
    disableTypeChecks: false,
    cleanTempDir: "always",
    // A timeout counts as a kill, so load must not cause one. `mutate/runner.ts` ends a test that hangs much sooner.
    timeoutMS: 120_000,
    dryRunTimeoutMinutes: 20,
    reporters: ["sample", "html", "json"],
    jsonReporter: { fileName: `reports/mutation/${area.name}.json` },
    htmlReporter: { fileName: `reports/mutation/${area.name}.html` },
    ...(concurrency !== undefined && { concurrency: Number(concurrency) })
  })
    .runMutationTest()
    .finally(() => postgres?.stop())
}

const oneLine = (code: string): string => code.replace(/\s+/g, " ").slice(0, 120)

const describe = ({ fileName, location: { end, start }, replacement, status }: Result): string => {
  const lines = readFileSync(fileName, "utf8")
    .split("\n")
    .slice(start.line - 1, end.line)
  const original = [...lines.slice(0, -1), lines.at(-1)!.slice(0, end.column - 1)].join("\n").slice(start.column - 1)
  return `${status} ${relative(".", fileName)}:${start.line}:${start.column}\n  - ${oneLine(original)}\n  + ${oneLine(replacement)}`
}

const scores: Record<string, Record<"mutants" | "run" | "killed" | "unscored" | "percent" | "seconds", number>> = {}
const failed: Array<string> = []
const totals = { decisions: { killed: 0, run: 0 }, engines: { killed: 0, run: 0 } }
// A percentage of a small area is too few mutants to judge it by, so the areas of a kind are then judged together.
const pooled = values.sample?.endsWith("%") === true

const percentOf = (killed: number, of: number): number => Math.floor((killed / of) * 1000) / 10

for (const area of areas) {
  const sources = area.sources.filter(
    (file) => positionals.length === 0 || positionals.some((word) => selects(word, area, file))
  )
  if (sources.length === 0) continue
  console.log(`\n== ${area.name}`)
  const start = performance.now()
  const results = await run(area, sources)
  // As in Stryker's own score, a mutant that fails outside any test, such as while a file loads, counts neither way.
  const killed = results.filter(({ status }) => status === "Killed" || status === "Timeout").length
  const missed = results.filter(({ status }) => status === "Survived" || status === "NoCoverage")
  for (const result of missed.sort((a, b) => Number(a.id) - Number(b.id))) console.log(describe(result))
  const percent = percentOf(killed, killed + missed.length)
  const seconds = Math.round((performance.now() - start) / 1000)
  const unscored = results.filter(({ status }) => status === "RuntimeError").length
  scores[area.name] = { mutants: results.length, run: killed + missed.length, killed, unscored, percent, seconds }
  console.log(`${area.name}: ${killed} of ${killed + missed.length} killed`)
  totals[area.kind].killed += killed
  totals[area.kind].run += killed + missed.length
  if (!pooled && !(percent >= THRESHOLD[area.kind])) failed.push(`${area.name} (needs ${THRESHOLD[area.kind]}%)`)
}

console.log(`\nSeed: ${values.seed}`)
console.table(scores)
for (const kind of ["decisions", "engines"] as const) {
  const total = totals[kind]
  if (!pooled || total.run === 0) continue
  const percent = percentOf(total.killed, total.run)
  console.log(`${kind}: ${total.killed} of ${total.run} killed, ${percent}%`)
  if (percent < THRESHOLD[kind]) failed.push(`${kind} (needs ${THRESHOLD[kind]}%)`)
}
if (failed.length > 0) {
  console.error(`Too few mutants were killed in ${failed.join(", ")}`)
  process.exitCode = 1
}
