/** One client, with no protection, a fixed policy and a self-tuning one side by side. */
import type { Spec } from "effect-resilience"
import { type Scenario, share, utilisation, utilisationRecovery } from "./measures.ts"

/** What "after 10 s" leaves out. */
const SETTLE_MS = 10_000

export const overload: Readonly<Record<"unprotected" | "fixed" | "ours", Spec>> = {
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

export const compared: ReadonlyArray<Scenario> = [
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
          { what: "recovery from the fall", of: utilisationRecovery(30, 60), unit: " s", atMost: 15 },
          { what: "recovery on the return", of: utilisationRecovery(60, 90), unit: " s", atMost: 15 }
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
