import type { Env } from "../internal/platform/env.ts"
import { MAX_NAMES } from "../internal/collections/keyTable.ts"
import { Quantiles } from "../internal/collections/quantiles.ts"
import { nowOf } from "../internal/time/time.ts"
import { WeakList } from "../internal/collections/weakList.ts"
import { RollingWindow } from "../internal/collections/window.ts"
import type { Outcome, ResilienceEvent } from "./Event.ts"
import type { Hub, Sink, HealthSource } from "./hub.ts"

/** A policy's calls in the last minute, and the latency of its last 1,000 to 2,000. */
export interface Traffic {
  /** The calls that have ended, by outcome. */
  readonly calls: Readonly<Record<Outcome, number>>
  /** The retries that were scheduled. */
  readonly retries: number
  /** The calls that a fallback answered. */
  readonly fallbacks: number
  /** Of the calls that were not interrupted; null if there were none. A fallback's answer is a success. */
  readonly successRate: number | null
  /** Of the calls that were neither rejected nor interrupted; null if there were none. */
  readonly latencyMs: { readonly p50: number; readonly p95: number; readonly p99: number } | null
}

const columns = { success: 0, failure: 1, timeout: 2, rejected: 3, interrupted: 4, RetryScheduled: 5, FallbackUsed: 6 }

interface Tally {
  readonly window: RollingWindow
  readonly latencies: Quantiles
  /** Weak, so that a report does not keep a discarded policy alive. */
  readonly sources: WeakList<HealthSource>
}

export class Statistics implements Sink {
  private readonly entries = new Map<string, Tally>()

  receive(event: ResilienceEvent, env: Env, source: HealthSource | undefined): void {
    if (event._tag !== "CallEnded" && event._tag !== "RetryScheduled" && event._tag !== "FallbackUsed") return
    const now = nowOf(env)
    let entry = this.entries.get(event.name)
    if (entry === undefined) {
      if (this.entries.size >= MAX_NAMES) return
      this.entries.set(
        event.name,
        (entry = { window: new RollingWindow(7, 60_000, now), latencies: new Quantiles(), sources: new WeakList() })
      )
    }
    entry.window.advance(now).add(columns[event._tag === "CallEnded" ? event.outcome : event._tag])
    if (event._tag === "CallEnded" && event.outcome !== "rejected" && event.outcome !== "interrupted")
      entry.latencies.add(event.durationMs)
    if (source !== undefined) entry.sources.add(source)
  }

  names(): ReadonlyArray<string> {
    return [...this.entries.keys()]
  }

  sources(): ReadonlyArray<HealthSource> {
    return [...this.entries.values()].flatMap(({ sources }) => sources.list())
  }

  trafficOf(name: string, env: Env): Traffic | undefined {
    const entry = this.entries.get(name)
    if (entry === undefined) return undefined
    const [success = 0, failure = 0, timeout = 0, rejected = 0, interrupted = 0, retries = 0, fallbacks = 0] =
      entry.window.advance(nowOf(env)).totals
    const ended = success + failure + timeout + rejected
    const at = (quantile: number): number => Number(entry.latencies.at(quantile).toPrecision(3))
    return {
      calls: { success, failure, timeout, rejected, interrupted },
      retries,
      fallbacks,
      successRate: ended === 0 ? null : success / ended,
      latencyMs: entry.latencies.count === 0 ? null : { p50: at(0.5), p95: at(0.95), p99: at(0.99) }
    }
  }
}

/** It goes by shape, since the hub may be another copy's. */
export const statisticsIn = (hub: Hub | undefined): Statistics | undefined =>
  hub?.find((sink) => ("trafficOf" in sink ? (sink as Statistics) : undefined))
