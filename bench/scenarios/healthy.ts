/** Healthy servers, drawn at random. Each has a worker for every call, and mostly answers well within the timeout. */
import type { Simulation } from "effect-resilience/testing"
import { seeded } from "../../src/internal/time/random.ts"
import { lostToUs, type Scenario } from "./measures.ts"
import { recommended } from "./workloads.ts"

type Change = NonNullable<Simulation["changes"]>[number]

/** Calls a second. This keeps the number of simulated calls in hand. */
const MOST_RATE = 600
const SWING_STEPS = 12

const healthyServer = (draw: string): Scenario => {
  const source = seeded(`healthy ${draw}`)
  const chance = (share: number): boolean => source.nextDoubleUnsafe() < share
  /** As likely in one octave as in another. */
  const between = (low: number, high: number): number => low * (high / low) ** source.nextDoubleUnsafe()

  const slowest = Math.round(between(10, 30_000))
  const quickest = Math.max(1, slowest / between(2, 200))
  const sigma = between(0.1, 0.8)
  const isMixed = chance(0.3)
  const [slowRate, slowFactor] = isMixed ? [between(0.02, 0.5), between(3, 100)] : [0, 1]
  // One slow call in a hundred takes longer than this, at the slowest.
  const tail = slowest * Math.exp(2.33 * sigma - sigma ** 2 / 2)
  const timeout = Math.round(Math.max(100, tail * between(1.1, chance(0.5) ? 2 : 20)))
  const duration = Math.round(Math.max(90_000, 75 * slowest))
  const busiest = Math.min(MOST_RATE, (1000 * between(20, 1500)) / slowest)
  const latency = (): number =>
    (chance(0.3) ? slowest : chance(0.5) ? quickest : between(quickest, slowest)) / slowFactor
  const moments = (count: number): Array<number> =>
    Array.from({ length: Math.round(count) }, () => Math.round(duration * source.nextDoubleUnsafe()))

  const shape = chance(0.2) ? "steady" : chance(0.6) ? "steps" : "swings"
  const period = duration / between(1, 8)
  const swing = (step: number): Change => ({
    at: Math.round((step * period) / SWING_STEPS),
    latency: (quickest * (slowest / quickest) ** (Math.sin((Math.PI * step) / SWING_STEPS) ** 2)) / slowFactor
  })
  const latencies = {
    steady: [],
    steps: moments(between(2, 8)).map((at) => ({ at, latency: latency() })),
    swings: Array.from({ length: Math.floor((SWING_STEPS * duration) / period) }, (_, step) => swing(step))
  }[shape]
  const lulls = moments(chance(0.4) ? between(1, 6) : 0).map((at) => ({ at, arrivalRate: busiest * between(0.02, 1) }))
  const clients = chance(0.7) ? 1 : Math.round(between(2, 20))
  const size = Math.ceil(between(10, 1000) / clients)
  const bursts = chance(0.3) ? { size, every: Math.round(duration / between(2, 15)) } : undefined
  const traits = [
    isMixed && "mixed costs",
    lulls.length > 0 && "lulls",
    bursts && `bursts of ${size}`,
    `${clients} clients`
  ]
  return {
    name: `${draw}: ${shape} up to ${slowest} ms, timeout ${timeout} ms, ${traits.filter(Boolean).join(", ")}`,
    quick: true,
    simulation: {
      duration,
      arrivalRate: busiest,
      clients,
      bursts,
      dependency: { latency: shape === "steps" ? quickest / slowFactor : latency(), sigma, slowRate, slowFactor },
      changes: [...latencies, ...lulls]
    },
    policies: { unprotected: { timeout }, ours: { ...recommended, timeout } },
    checks: [lostToUs]
  }
}

export const healthyServers = (draw: string, count: number): ReadonlyArray<Scenario> =>
  Array.from({ length: count }, (_, index) => healthyServer(`${draw}.${index}`))
