import type { Priority } from "../internal/options/priority.ts"

/** What happened in a span of time. A call is offered when it starts, and has its outcome when it ends. */
export interface Figures {
  /** The calls that arrived. */
  readonly offered: number
  /** The tries that reached the dependency. */
  readonly attempts: number
  /** The calls that the dependency answered within the deadline. */
  readonly succeeded: number
  /** The calls that it answered too late. */
  readonly late: number
  /** The calls that got a result from something else, such as a fallback. */
  readonly substituted: number
  /** The calls that ended in the dependency's error. */
  readonly failed: number
  /** The calls that a timeout ended. */
  readonly timedOut: number
  /** The calls that a policy refused. */
  readonly rejected: number
  /** `succeeded`, a second. */
  readonly goodput: number
  /** `attempts` for each call offered. */
  readonly amplification: number
  /** Of the calls that the dependency answered, in time or not; null if there were none. */
  readonly latencyMs: { readonly p50: number; readonly p95: number; readonly p99: number } | null
}

/** One interval of a simulation. */
export interface Interval extends Figures {
  /** When the interval began. */
  readonly startMs: number
  /** The calls a second that the dependency could finish, at the interval's start. */
  readonly capacity: number
  /** `succeeded`, for each client. */
  readonly succeededByClient: ReadonlyArray<number>
  /** The worst state that any client's circuit was in. */
  readonly circuit: "Closed" | "HalfOpen" | "Open"
  /** The sum of the clients' bulkhead limits at the end; null if there is none. */
  readonly limit: number | null
}

/** The result of `simulate`. The totals include calls that ended after the arrivals had stopped. */
export interface SimulationReport {
  /** The whole run. */
  readonly total: Figures & {
    /** The calls that had not ended a minute after the arrivals had stopped. */
    readonly unfinished: number
    readonly circuitOpenings: number
  }
  /** The whole run, for each priority that had calls. */
  readonly byPriority: Readonly<Partial<Record<Priority, Figures>>>
  /** For each client in order, with its `share` of all the calls that succeeded. */
  readonly byClient: ReadonlyArray<Figures & { readonly share: number }>
  /** The length of each interval. */
  readonly intervalMs: number
  /** The run, interval by interval. */
  readonly intervals: ReadonlyArray<Interval>
}

export type Ending = "succeeded" | "late" | "substituted" | "failed" | "timedOut" | "rejected"

export class Scorecard {
  readonly counts = {
    offered: 0,
    attempts: 0,
    succeeded: 0,
    late: 0,
    substituted: 0,
    failed: 0,
    timedOut: 0,
    rejected: 0
  }
  private readonly latencies: Array<number> = []

  end(ending: Ending, millis: number): void {
    this.counts[ending]++
    if (ending === "succeeded" || ending === "late") this.latencies.push(millis)
  }

  figures(spanMs: number): Figures {
    const { attempts, offered, succeeded } = this.counts
    const sorted = Float64Array.from(this.latencies).sort()
    const at = (quantile: number): number => sorted[Math.ceil(quantile * sorted.length) - 1]!
    return {
      ...this.counts,
      goodput: (1000 * succeeded) / spanMs,
      amplification: offered === 0 ? 0 : attempts / offered,
      latencyMs: sorted.length === 0 ? null : { p50: at(0.5), p95: at(0.95), p99: at(0.99) }
    }
  }
}
