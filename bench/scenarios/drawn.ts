/** Workloads whose numbers are drawn at random, so that the controller cannot have been tuned to them. */
import { seeded } from "../../src/internal/time/random.ts"
import { goodput, leastShare, lost, pressure, recoveryFrom, type Scenario } from "./measures.ts"
import { recommended, workload } from "./workloads.ts"

const EACH_KIND = 8
/** Keeps the number of simulated calls in hand. */
const MOST_CAPACITY = 600

export const drawn = (draw: string): ReadonlyArray<Scenario> => {
  const source = seeded(`workloads ${draw}`)
  /** A whole number, as likely in one octave as in another. */
  const between = (low: number, high: number): number => Math.round(low * (high / low) ** source.nextDoubleUnsafe())
  const server = (): { workers: number; latency: number; sigma: number; capacity: number; deadline: number } => {
    const latency = between(15, 400)
    const workers = Math.min(between(6, 150), Math.floor((MOST_CAPACITY * latency) / 1000))
    const deadline = latency * between(5, 30)
    return { workers, latency, sigma: between(20, 70) / 100, capacity: (1000 * workers) / latency, deadline }
  }
  const kinds: ReadonlyArray<() => Scenario> = [
    () => {
      const { capacity, deadline, ...dependency } = server()
      const [count, load] = [between(2, Math.max(3, dependency.workers / 2)), between(15, 60) / 10]
      const clients = Array.from({ length: count }, () => ({ clockSkew: between(1, 100) }))
      return workload(
        `${count} clients, ${load} times ${dependency.workers} workers of ${dependency.latency} ms, timeout ${deadline} ms`,
        { duration: "90s", arrivalRate: load * capacity, dependency, deadline, clients },
        [goodput(), leastShare]
      )
    },
    () => {
      const { latency, sigma } = server()
      const [size, every, deadline] = [between(40, 1000), between(2000, 20_000), latency * between(15, 50)]
      return workload(
        `A burst of ${size} every ${every} ms, ${latency} ms a call, timeout ${deadline} ms`,
        {
          duration: "60s",
          arrivalRate: between(1, 200),
          bursts: { size, every },
          dependency: { latency, sigma },
          deadline
        },
        [lost]
      )
    },
    () => {
      const { latency, sigma } = server()
      const [factor, arrivalRate] = [between(2, 6), between(20, 600)]
      const deadline = latency * factor * between(6, 20)
      return workload(
        `${arrivalRate} a second, ${latency} ms steps up ${factor} times, timeout ${deadline} ms`,
        {
          duration: "60s",
          arrivalRate,
          dependency: { latency, sigma },
          changes: [{ at: between(10_000, 30_000), latency: latency * factor }],
          deadline
        },
        [lost]
      )
    },
    () => {
      const { deadline, latency, sigma } = server()
      const [limit, clients] = [between(30, 500), between(1, 5)]
      return workload(
        `${clients} clients, 429 past ${limit} a second, ${latency} ms a call, timeout ${deadline} ms`,
        {
          duration: "60s",
          arrivalRate: limit * between(2, 5),
          dependency: { latency, sigma, quota: { limit, per: "1s" } },
          deadline,
          clients
        },
        [goodput(), pressure]
      )
    },
    () => {
      const { capacity, deadline, ...dependency } = server()
      const [from, length, clients] = [between(5, 30), between(3, 60), between(1, 8)]
      const outage = (["down", "hung", "paused"] as const)[between(100, 399) % 3]!
      const changes = [
        { at: from * 1000, outage },
        { at: (from + length) * 1000, outage: "none" as const }
      ]
      return workload(
        `${clients} clients, ${length} s ${outage}, ${dependency.workers} workers of ${dependency.latency} ms, timeout ${deadline} ms`,
        {
          duration: `${from + length + 45}s`,
          arrivalRate: (capacity * between(30, 70)) / 100,
          dependency,
          deadline,
          clients,
          changes
        },
        [recoveryFrom(from + length)],
        recommended
      )
    }
  ]
  return kinds.flatMap((make) => Array.from({ length: EACH_KIND }, make))
}
