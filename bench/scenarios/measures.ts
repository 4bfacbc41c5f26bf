import type { Interval, Simulation, SimulationReport } from "effect-resilience/testing"

type Policy = Simulation["policy"]

export interface Check {
  readonly what: string
  readonly of: (report: SimulationReport, unprotected: SimulationReport) => number
  readonly unit: "%" | "x" | " s" | " ms"
  readonly atLeast?: number
  readonly atMost?: number
}

export interface Scenario {
  readonly name: string
  readonly chart?: string
  /** Whether CI runs it. */
  readonly quick?: boolean
  readonly simulation: Omit<Simulation, "policy">
  /** A function makes a policy whose state `simulate` cannot copy. */
  readonly policies: {
    readonly unprotected?: Policy
    readonly fixed?: Policy
    readonly ours: Policy | { readonly make: () => Policy }
  }
  readonly checks: ReadonlyArray<Check>
}

export const show = (value: number, { unit }: Check): string =>
  value === Infinity ? "never" : `${Number(value.toFixed({ x: 2, "%": 1, " s": 0, " ms": 0 }[unit]))}${unit}`

export const worstOf = (values: ReadonlyArray<number>, { atMost }: Check): number =>
  atMost === undefined ? Math.min(...values) : Math.max(...values)

const sum = (intervals: ReadonlyArray<Interval>, of: (interval: Interval) => number): number =>
  intervals.reduce((total, each) => total + of(each), 0)
export const share = (
  intervals: ReadonlyArray<Interval>,
  part: (each: Interval) => number,
  whole: (each: Interval) => number
): number => (100 * sum(intervals, part)) / sum(intervals, whole)
export const utilisation = (intervals: ReadonlyArray<Interval>): number =>
  share(
    intervals,
    (each) => each.goodput,
    (each) => each.capacity
  )

/** Seconds from `from` until the first three seconds above 90% of capacity have ended, if it then stays there on average. */
export const utilisationRecovery =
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

export const goodput = (atLeast: number = 90): Check => ({
  what: "goodput",
  of: ({ intervals }) => utilisation(intervals),
  unit: "%",
  atLeast
})

const secondHalf = ({ intervals }: SimulationReport): ReadonlyArray<Interval> => intervals.slice(intervals.length / 2)

export const medianLatency = (atMost: number): Check => ({
  what: "median latency",
  of: (report) => sum(secondHalf(report), (each) => each.latencyMs?.p50 ?? Infinity) / secondHalf(report).length,
  unit: " ms",
  atMost
})

/** In the second half, what the worst-served client got, against an equal split of capacity. */
export const leastShare: Check = {
  what: "least share",
  of: (report) =>
    Math.min(
      ...report.byClient.map((_, client) =>
        share(
          secondHalf(report),
          (each) => each.succeededByClient[client]!,
          (each) => each.capacity / report.byClient.length
        )
      )
    ),
  unit: "%",
  atLeast: 50
}

export const lost: Check = {
  what: "lost",
  of: ({ total }) => 100 - (100 * total.succeeded) / total.offered,
  unit: "%",
  atMost: 1
}

export const pressure: Check = {
  what: "sent, against capacity",
  of: ({ intervals }) =>
    share(
      intervals,
      (each) => each.attempts,
      (each) => each.capacity
    ) / 100,
  unit: "x",
  atMost: 2
}

export const trafficFrom = (second: number, atMost: number): Check => ({
  what: "traffic",
  of: ({ intervals }) =>
    share(
      intervals.slice(second),
      (each) => each.attempts,
      (each) => each.offered
    ) / 100,
  unit: "x",
  atMost
})

/** Seconds from the outage's end until the last second in which over a tenth of the calls that ended were lost. */
export const recoveryFrom = (second: number): Check => ({
  what: "recovery",
  of: ({ intervals }) => {
    const isBad = ({ failed, late, rejected, succeeded, timedOut }: Interval): boolean =>
      9 * (failed + late + rejected + timedOut) > succeeded
    const last = intervals.findLastIndex(isBad) + 1
    return last === intervals.length ? Infinity : Math.max(0, last - second)
  },
  unit: " s",
  atMost: 15
})

/** Of the calls that an unprotected client gets served. */
export const lostToUs: Check = {
  what: "lost",
  of: (ours, unprotected) => 100 - (100 * ours.total.succeeded) / unprotected.total.succeeded,
  unit: "%",
  atMost: 1
}
