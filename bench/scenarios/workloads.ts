/** Fleets, healthy traffic, awkward servers and outages, each under the spec that the docs recommend. */
import { Resilience, type Spec } from "effect-resilience"
import type { DependencyModel } from "effect-resilience/testing"
import {
  type Check,
  goodput,
  leastShare,
  lost,
  medianLatency,
  pressure,
  recoveryFrom,
  type Scenario,
  trafficFrom
} from "./measures.ts"

export const WORKLOAD_SEEDS = 3

export const adaptive: Spec = { bulkhead: { concurrency: "adaptive" } }
export const recommended: Spec = { retry: { budget: true }, throttle: true, ...adaptive }

type Traffic = Omit<Scenario["simulation"], "deadline"> & { readonly deadline?: number; readonly quick?: boolean }

/** The callers' deadline is also the spec's timeout. */
export const workload = (
  name: string,
  { deadline = 1000, quick = false, ...simulation }: Traffic,
  checks: ReadonlyArray<Check>,
  spec: Spec = adaptive
): Scenario => ({
  name,
  quick,
  simulation: { ...simulation, deadline },
  policies: { ours: { ...spec, timeout: deadline } },
  checks
})

const pool = (workers: number, latency: number, sigma: number = 0.5): DependencyModel => ({ workers, latency, sigma })

const fleet = (name: string, traffic: Partial<Traffic>, checks: ReadonlyArray<Check>): Scenario =>
  workload(name, { duration: "60s", arrivalRate: 1500, dependency: pool(50, 100), ...traffic }, checks)

const healthy = (name: string, latency: number, traffic: Partial<Traffic>): Scenario =>
  workload(name, { duration: "60s", arrivalRate: 0, dependency: pool(Infinity, latency), ...traffic }, [lost])

const overloaded = (
  name: string,
  capacity: number,
  traffic: Partial<Traffic>,
  checks = [goodput()],
  spec?: Spec
): Scenario => workload(name, { duration: "40s", arrivalRate: 3 * capacity, ...traffic }, checks, spec)

const outage = (name: string, kind: "down" | "paused", from: number, to: number, traffic: Partial<Traffic>): Scenario =>
  workload(
    name,
    {
      duration: `${to + 60}s`,
      arrivalRate: 30,
      dependency: pool(20, 50),
      changes: [
        { at: from * 1000, outage: kind },
        { at: to * 1000, outage: "none" }
      ],
      ...traffic
    },
    [recoveryFrom(to)],
    recommended
  )

const times = <T>(count: number, make: (index: number) => T): Array<T> =>
  Array.from({ length: count }, (_, index) => make(index))

const hop = (): ReturnType<typeof Resilience.standard<Spec>> =>
  Resilience.standard<Spec>({ ...recommended, timeout: "10s" })

export const workloads: ReadonlyArray<Scenario> = [
  ...[2, 10, 50].map((clients) =>
    fleet(`${clients} clients, 3 times capacity`, { clients, quick: clients === 10 }, [
      goodput(),
      medianLatency(500),
      leastShare
    ])
  ),
  fleet(
    "10 clients whose clocks differ by up to 200 ms",
    { clients: times(10, (index) => ({ clockSkew: index * 22 - 100 })) },
    [goodput(), medianLatency(500), leastShare]
  ),
  fleet("A client joins a standing queue", { arrivalRate: 2000, clients: [{}, { startAt: "15s" }] }, [
    goodput(),
    leastShare
  ]),
  fleet("Beside an unprotected client at 0.7 times", { clients: [{ weight: 1150 }, { weight: 350, policy: {} }] }, [
    goodput()
  ]),

  healthy("Cold start, 200 at once", 200, { arrivalRate: 1000, duration: "20s", deadline: 2000 }),
  healthy("Cold start, 2,000 at once", 1000, { arrivalRate: 2000, duration: "20s", deadline: 10_000 }),
  ...[100, 500].map((size) => healthy(`One burst of ${size}`, 50, { bursts: { size }, duration: "1s", quick: true })),
  healthy("A burst of 500 every 5 s", 50, { bursts: { size: 500, every: "5s" }, quick: true }),
  ...[5, 50].map((arrivalRate) =>
    healthy(`Calls of about 10 s, ${arrivalRate} a second`, 0, {
      arrivalRate,
      dependency: pool(Infinity, 10_000, 0.6),
      duration: "5 min",
      deadline: 60_000
    })
  ),
  healthy("2 or 200 ms, from 10% to 50% slow and back", 0, {
    arrivalRate: 500,
    dependency: { latency: 2, slowFactor: 100, slowRate: 0.1 },
    changes: times(3, (index) => ({ at: 15_000 * (index + 1), slowRate: index % 2 === 0 ? 0.5 : 0.1 }))
  }),
  healthy("A heavy tail, sigma 1.5", 0, { arrivalRate: 500, dependency: pool(Infinity, 100, 1.5), deadline: 30_000 }),
  healthy("Traffic steps up 10 times", 100, {
    arrivalRate: 100,
    duration: "40s",
    changes: [{ at: "20s", arrivalRate: 1000 }]
  }),
  healthy("Latency steps up 5 times", 30, {
    arrivalRate: 500,
    duration: "40s",
    changes: [{ at: "20s", latency: 150 }]
  }),
  healthy("Latency steps up to half the timeout", 0, {
    arrivalRate: 200,
    dependency: pool(Infinity, 100, 0.2),
    changes: [{ at: "20s", latency: 500 }]
  }),
  healthy("Latency steps up 30 times", 0, {
    arrivalRate: 100,
    dependency: pool(Infinity, 100, 0.15),
    changes: [{ at: "20s", latency: 3000 }],
    deadline: 10_000,
    quick: true
  }),
  healthy("Calls that take 750 ms of a 1 s timeout", 0, {
    arrivalRate: 100,
    dependency: pool(Infinity, 750, 0),
    duration: "5 min"
  }),
  workload(
    "A fifth of calls hang, whatever the load",
    { duration: "60s", arrivalRate: 100, dependency: { latency: 50, slowRate: 0.2, slowFactor: 100 }, quick: true },
    [{ ...lost, atMost: 22 }]
  ),
  healthy("A pause of 300 ms every 5 s", 20, {
    arrivalRate: 500,
    changes: times(24, (index) => ({
      at: 2500 * index + (index % 2 === 0 ? 4700 : 2500),
      outage: index % 2 === 0 ? "paused" : "none"
    }))
  }),

  overloaded("8 shared cores", 400, { dependency: { cores: 8, latency: 20, sigma: 0.5 } }),
  overloaded(
    "Throughput collapses under load",
    400,
    { dependency: { cores: 8, contention: 0.02, latency: 20, sigma: 0.5 } },
    [goodput(80)]
  ),
  overloaded(
    "A short queue, then quick refusals",
    400,
    { dependency: { ...pool(20, 50), queue: 5 } },
    [goodput(), pressure],
    {
      bulkhead: { concurrency: "adaptive", when: () => true }
    }
  ),
  overloaded(
    "429 past 200 a second",
    200,
    { dependency: { ...pool(Infinity, 100), quota: { limit: 200, per: "1s" } }, quick: true },
    [goodput(), pressure]
  ),
  overloaded("1 worker of 200 ms", 5, { dependency: pool(1, 200), duration: "5 min" }, [goodput(85)]),
  overloaded("10 workers of 2 s", 5, { dependency: pool(10, 2000), duration: "5 min", deadline: 10_000 }),
  overloaded("A deadline of twice the latency", 400, { dependency: pool(20, 50, 0.25), deadline: 100, quick: true }),

  outage("A 10 s stall at 80% load", "paused", 20, 30, { arrivalRate: 320 }),
  outage("10 s of refusals at 80% load", "down", 20, 30, { arrivalRate: 320 }),
  outage("A 10 s stall at 80% load, 10 clients", "paused", 20, 30, { arrivalRate: 320, clients: 10 }),
  outage("Starting during a 10 s outage", "down", 0, 10, { quick: true }),
  ...[60, 180].map((seconds) =>
    outage(`After a ${seconds} s outage`, "down", 120, 120 + seconds, { quick: seconds === 60 })
  ),
  {
    name: "3 hops that all retry, and the last dies",
    simulation: {
      duration: "90s",
      arrivalRate: 100,
      dependency: pool(20, 50),
      changes: [{ at: "60s", outage: "down" }]
    },
    policies: { ours: { make: () => Resilience.pipeline(hop(), hop(), hop()) } },
    checks: [trafficFrom(60, 2)]
  }
]
