/** Runs the overload scenarios over five seeds, prints the worst seed of each, and fails if a target is missed. */
import { mkdirSync, writeFileSync } from "node:fs"
import type { Spec } from "effect-resilience"
import { chart, type Interval, simulate, type Simulation, type SimulationReport } from "effect-resilience/testing"
import { printTable } from "./table.ts"

const SEEDS = [1, 2, 3, 4, 5]
/** What "once settled" leaves out. */
const SETTLE_MS = 10_000

type Policies = Readonly<Record<"unprotected" | "fixed" | "ours", Spec>>

interface Check {
  readonly what: string
  readonly of: (report: SimulationReport, unprotected: SimulationReport) => number
  readonly unit: "%" | "x" | " s"
  readonly atLeast?: number
  readonly atMost?: number
}

interface Scenario {
  readonly name: string
  readonly chart?: string
  readonly simulation: Omit<Simulation, "policy">
  readonly policies: Policies
  readonly checks: ReadonlyArray<Check>
}

const sum = (intervals: ReadonlyArray<Interval>, of: (interval: Interval) => number): number =>
  intervals.reduce((total, each) => total + of(each), 0)
const share = (
  intervals: ReadonlyArray<Interval>,
  part: (each: Interval) => number,
  whole: (each: Interval) => number
): number => (100 * sum(intervals, part)) / sum(intervals, whole)
const utilisation = (intervals: ReadonlyArray<Interval>): number =>
  share(
    intervals,
    (each) => each.goodput,
    (each) => each.capacity
  )

/** Seconds from `from` until the first three seconds above 90% of capacity have ended, if it then stays there on average. */
const recovery =
  (from: number, to: number) =>
  (report: SimulationReport): number => {
    for (let second = from; second + 3 <= to; second++) {
      if (
        utilisation(report.intervals.slice(second, second + 3)) >= 90 &&
        utilisation(report.intervals.slice(second, to)) >= 90
      )
        return second + 3 - from
    }
    return Infinity
  }

const overload: Policies = {
  unprotected: {},
  fixed: { timeout: "1s", circuitBreaker: true },
  ours: { timeout: "1s", bulkhead: { concurrency: "adaptive" } }
}

// The larger servers are slower for each call, which keeps the number of simulated calls in hand.
const servers = [
  { workers: 4, latency: 10 },
  { workers: 50, latency: 50 },
  { workers: 500, latency: 200 }
].flatMap((server) =>
  [0, 0.5].map((sigma) => ({
    dependency: { ...server, sigma },
    capacity: (1000 * server.workers) / server.latency,
    name: `${server.workers} workers, ${sigma === 0 ? "steady" : "log-normal"}`
  }))
)

const scenarios: ReadonlyArray<Scenario> = [
  {
    name: "Total outage, 1,000 calls a second, 3 retries",
    chart: "outage",
    simulation: { duration: "60s", arrivalRate: 1000, dependency: { outage: "down" } },
    policies: { unprotected: {}, fixed: { retry: { retries: 3 } }, ours: { retry: { retries: 3, budget: true } } },
    checks: [{ what: "traffic", of: (report) => report.total.amplification, unit: "x", atMost: 1.15 }]
  },
  ...[3, 10].flatMap((times) =>
    servers.map(({ capacity, dependency, name }): Scenario => ({
      name: `${times} times capacity, ${name}`,
      ...(times === 3 && dependency.workers === 4 && dependency.sigma > 0 && { chart: "overload" }),
      simulation: { duration: "30s", arrivalRate: times * capacity, dependency, deadline: "1s" },
      policies: overload,
      checks: [{ what: "goodput, whole run", of: (report) => utilisation(report.intervals), unit: "%", atLeast: 90 }]
    }))
  ),
  ...servers
    .filter(({ dependency }) => dependency.sigma > 0)
    .flatMap(({ capacity, dependency, name }): Array<Scenario> => [
      {
        name: `Capacity halves and returns, ${name}`,
        ...(dependency.workers === 50 && { chart: "capacity" }),
        simulation: {
          duration: "90s",
          arrivalRate: 2 * capacity,
          dependency,
          deadline: "1s",
          changes: [
            { at: "30s", workers: dependency.workers / 2 },
            { at: "60s", workers: dependency.workers }
          ]
        },
        policies: overload,
        checks: [
          { what: "recovery from the fall", of: recovery(30, 60), unit: " s", atMost: 15 },
          { what: "recovery on the return", of: recovery(60, 90), unit: " s", atMost: 15 }
        ]
      },
      {
        name: `Half of capacity, ${name}`,
        simulation: { duration: "60s", arrivalRate: capacity / 2, dependency, deadline: "1s" },
        policies: overload,
        checks: [
          {
            what: "rejected after 10 s",
            of: (report) =>
              share(
                report.intervals.slice(SETTLE_MS / 1000),
                (each) => each.rejected,
                (each) => each.offered
              ),
            unit: "%",
            atMost: 0.1
          }
        ]
      },
      {
        name: `3 times capacity, a tenth high priority, ${name}`,
        simulation: {
          duration: "60s",
          arrivalRate: 3 * capacity,
          dependency,
          deadline: "1s",
          priorities: { high: 0.1 }
        },
        policies: overload,
        checks: [
          {
            what: "high priority served, whole run",
            of: ({ byPriority: { high } }) => (100 * high!.succeeded) / high!.offered,
            unit: "%",
            atLeast: 99
          }
        ]
      }
    ]),
  {
    name: "3% of calls 20 times slower",
    chart: "hedge",
    simulation: {
      duration: "60s",
      arrivalRate: 500,
      dependency: { latency: 10, sigma: 0.25, slowRate: 0.03, slowFactor: 20 }
    },
    policies: { unprotected: {}, fixed: { hedge: { delay: "10ms" } }, ours: { hedge: { delay: "p95", budget: true } } },
    checks: [
      {
        what: "p99 lower by",
        of: (report, bare) => bare.total.latencyMs!.p99 / report.total.latencyMs!.p99,
        unit: "x",
        atLeast: 5
      },
      { what: "more calls", of: (report) => 100 * (report.total.amplification - 1), unit: "%", atMost: 10 }
    ]
  }
]

const filter = process.argv.slice(2).find((argument) => !argument.startsWith("--")) ?? ""
const rows: Array<Array<string>> = []
for (const { chart: file, checks, name, policies, simulation } of scenarios.filter((each) =>
  each.name.includes(filter)
)) {
  console.error(name)
  const runs: Array<Record<keyof Policies, SimulationReport>> = []
  for (const seed of SEEDS) {
    const run = (policy: Spec): Promise<SimulationReport> => simulate({ ...simulation, seed, policy })
    runs.push({
      unprotected: await run(policies.unprotected),
      fixed: await run(policies.fixed),
      ours: await run(policies.ours)
    })
  }
  for (const { atLeast, atMost, of, unit, what } of checks) {
    const worst = (key: keyof Policies): number =>
      (atLeast === undefined ? Math.max : Math.min)(...runs.map((run) => of(run[key], run.unprotected)))
    const show = (value: number): string =>
      value === Infinity ? "never" : `${Number(value.toFixed(unit === "x" ? 2 : 1))}${unit}`
    const met = worst("ours") >= (atLeast ?? -Infinity) && worst("ours") <= (atMost ?? Infinity)
    if (!met) process.exitCode = 1
    const target = atLeast === undefined ? `≤ ${atMost}${unit}` : `≥ ${atLeast}${unit}`
    rows.push([
      name,
      what,
      show(worst("unprotected")),
      show(worst("fixed")),
      show(worst("ours")),
      met ? target : `${target} MISSED`
    ])
  }
  if (file !== undefined && process.argv.includes("--charts")) {
    mkdirSync("docs/charts", { recursive: true })
    const { fixed, ours, unprotected } = runs[0]!
    writeFileSync(
      `docs/charts/${file}.svg`,
      chart({ unprotected, "fixed policy": fixed, "self-tuning policy": ours }, { title: name })
    )
  }
}
const start = performance.now()
const { total } = await simulate({
  duration: "100s",
  arrivalRate: 1000,
  dependency: { workers: 8, sigma: 0.5 },
  policy: { ...overload.ours, retry: true, circuitBreaker: true }
})
console.log(
  `\nSimulating ${total.offered} calls through four policies took ${((performance.now() - start) / 1000).toFixed(1)} s.`
)

printTable(["Scenario", "Measure (worst of 5 seeds)", "Unprotected", "Fixed", "Self-tuning", "Target"], rows)
