/** Compares the tables that a quick simulation gives with what that simulation gives today. */
import { writeFileSync } from "node:fs"
import { join } from "node:path"
import { pathToFileURL } from "node:url"
import { type Interval, simulate, type SimulationReport } from "effect-resilience/testing"
import { show, worstOf } from "../../bench/scenarios/measures.ts"
import { WORKLOAD_SEEDS, workloads } from "../../bench/scenarios/workloads.ts"
import { whole } from "../../bench/table.ts"
import { blocksOf, proseOf } from "./pages.ts"

type Row = ReadonlyArray<string>

/** Workloads with more calls a second than this take too long to run here. */
const MAX_ARRIVAL_RATE = 50

/** Gives a line for each expected row that no table row of the page starts with. */
const missingRows = (page: string, expected: ReadonlyArray<Row>): Array<string> => {
  if (expected.length === 0) return [`${page}: no table to check`]
  const prose = proseOf(page).replace(/ +/g, " ")
  return expected
    .map((row) => `| ${row.join(" | ")} |`)
    .filter((line) => !prose.includes(`\n${line}`))
    .map((line) => `${page}: a row should read ${line}`)
}

/** Runs the page's own code, and checks the seconds that its table shows. */
const workedExample = async (page: string, dir: string): Promise<Array<string>> => {
  const printing = /^console\.table\(intervals.*/m
  const block = blocksOf(page).find(({ code }) => printing.test(code))
  if (block === undefined) return [`${page}: no worked example`]
  const file = join(dir, "workedExample.mjs")
  writeFileSync(file, block.code.replace(printing, "export { intervals }"))
  const { intervals } = (await import(pathToFileURL(file).href)) as { intervals: ReadonlyArray<Interval> }
  const rows = [...proseOf(page).matchAll(/^\| (\d+) +\|/gm)].map(([, second]): Row => {
    const { goodput, latencyMs, limit, rejected } = intervals[Number(second)]!
    return [second!, whole(limit!), whole(goodput), whole(rejected), `${whole(latencyMs!.p50)} ms`]
  })
  return missingRows(page, rows)
}

const lightWorkloads = async (page: string): Promise<Array<string>> => {
  const rows: Array<Row> = []
  for (const { checks, name, policies, simulation } of workloads) {
    if (simulation.arrivalRate > MAX_ARRIVAL_RATE) continue
    const { ours } = policies
    const reports: Array<SimulationReport> = []
    for (let seed = 1; seed <= WORKLOAD_SEEDS; seed++)
      reports.push(await simulate({ ...simulation, seed, policy: ours && "make" in ours ? ours.make() : ours }))
    for (const check of checks) {
      // No workload's check reads the second report, that of an unprotected client.
      const values = reports.map((report) => check.of(report, report))
      rows.push([name, check.what, show(worstOf(values, check), check)])
    }
  }
  return missingRows(page, rows)
}

/** Writes to `dir`, which must be inside the package. */
export const staleFigures = async (dir: string): Promise<Array<string>> => [
  ...(await workedExample("docs/overload.md", dir)),
  ...(await lightWorkloads("docs/reference/overload.md"))
]
