/**
 * Runs the overload scenarios, prints the worst seed of each, and fails if a target is missed.
 *
 * Usage: npm run scenarios -- [part of a name] [--quick] [--only-ours] [--charts] [--drawn n] [--healthy n]
 */
import { mkdirSync, writeFileSync } from "node:fs"
import { parseArgs } from "node:util"
import { chart, simulate, type SimulationReport } from "effect-resilience/testing"
import { printTable } from "../table.ts"
import { compared, overload } from "./compared.ts"
import { drawn } from "./drawn.ts"
import { healthyServers } from "./healthy.ts"
import { type Scenario, show, worstOf } from "./measures.ts"
import { WORKLOAD_SEEDS, workloads } from "./workloads.ts"

const { positionals, values: flags } = parseArgs({
  allowPositionals: true,
  options: {
    quick: { type: "boolean" },
    "only-ours": { type: "boolean" },
    charts: { type: "boolean" },
    drawn: { type: "string" },
    healthy: { type: "string" }
  }
})

type Column = keyof Scenario["policies"]
type Reports = Partial<Record<Column, SimulationReport>>

const titles = { unprotected: "Unprotected", fixed: "Fixed", ours: "Self-tuning" }

const reportsOf = async ({ checks, policies, simulation }: Scenario, seed: number): Promise<Reports> => {
  const reports: Reports = {}
  const compares = checks.some(({ of }) => of.length > 1)
  for (const [column, given] of Object.entries(policies)) {
    if (flags["only-ours"] && column !== "ours" && !compares) continue
    const policy = given !== undefined && "make" in given ? given.make() : given
    reports[column as Column] = await simulate({ ...simulation, seed, policy })
  }
  return reports
}

/** Prints a table, and gives the names of the scenarios that missed a target. */
const run = async (
  all: ReadonlyArray<Scenario>,
  seeds: number,
  columns: ReadonlyArray<Column>
): Promise<Set<string>> => {
  const rows: Array<Array<string>> = []
  const missed = new Set<string>()
  for (const scenario of all.filter(
    ({ name, quick }) => name.includes(positionals[0] ?? "") && (quick || !flags.quick)
  )) {
    console.error(scenario.name)
    const runs: Array<Reports> = []
    for (let seed = 1; seed <= seeds; seed++) runs.push(await reportsOf(scenario, seed))
    for (const check of scenario.checks) {
      const { atLeast = -Infinity, atMost = Infinity } = check
      const worst = (column: Column): number =>
        worstOf(
          runs.map((each) => check.of(each[column]!, each.unprotected!)),
          check
        )
      const isMet = worst("ours") >= atLeast && worst("ours") <= atMost
      if (!isMet) missed.add(scenario.name)
      const target = atMost < Infinity ? `≤ ${show(atMost, check)}` : `≥ ${show(atLeast, check)}`
      rows.push([
        scenario.name,
        check.what,
        ...columns.map((column) => show(worst(column), check)),
        isMet ? target : `${target} MISSED`
      ])
    }
    if (scenario.chart !== undefined && flags.charts) {
      const { fixed, ours, unprotected } = runs[0] as Required<Reports>
      mkdirSync("docs/charts", { recursive: true })
      const svg = chart({ unprotected, "fixed policy": fixed, "self-tuning policy": ours }, { title: scenario.name })
      writeFileSync(`docs/charts/${scenario.chart}.svg`, svg)
    }
  }
  const measure = seeds === 1 ? "Measure" : `Measure (worst of ${seeds} seeds)`
  if (rows.length > 0) printTable(["Scenario", measure, ...columns.map((column) => titles[column]), "Target"], rows)
  return missed
}

const timeSimulator = async (): Promise<void> => {
  const start = performance.now()
  const { total } = await simulate({
    duration: "100s",
    arrivalRate: 1000,
    dependency: { workers: 8, sigma: 0.5 },
    policy: { ...overload.ours, retry: true, circuitBreaker: true }
  })
  const seconds = ((performance.now() - start) / 1000).toFixed(1)
  console.log(`\nSimulating ${total.offered} calls through four policies took ${seconds} s.`)
}

if (flags.drawn !== undefined || flags.healthy !== undefined) {
  const all = flags.drawn === undefined ? healthyServers(flags.healthy!, 100) : drawn(flags.drawn)
  const missed = await run(all, 1, ["ours"])
  console.log(`\n${all.length - missed.size} of ${all.length} hold.`)
} else {
  const missed = [
    ...(await run(compared, 5, flags["only-ours"] ? ["ours"] : ["unprotected", "fixed", "ours"])),
    ...(await run(workloads, flags.quick ? 1 : WORKLOAD_SEEDS, ["ours"])),
    ...(await run(healthyServers("ci", 10), 1, ["ours"]))
  ]
  if (!flags.quick && positionals.length === 0) await timeSimulator()
  if (missed.length > 0) process.exitCode = 1
}
