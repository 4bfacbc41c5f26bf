/** The series of one policy name in one place. */
import { WeakList } from "../../internal/collections/weakList.ts"
import type { Env } from "../../internal/platform/env.ts"
import type { Outcome } from "../Event.ts"
import type { Gauged, Levels, Measured } from "../hub.ts"
import { instruments, type Labels, labelsOf, type Name, ofEveryPolicy, ofStage } from "./instruments.ts"

/** Adds to a counter, or puts a value in a histogram. */
export type Series = (value: number) => void

/** Where series are kept: Effect's registry, prom-client's, or an OpenTelemetry meter. */
export interface Backend {
  /** Starts a counter or a histogram at zero. */
  series(name: Name, labels: Labels): Series
  /** A gauge is read from the live policies, so that it cannot go stale. */
  gauge(name: Name, labels: Labels, read: () => number): void
  /** Puts back what the user has cleared from the registry. */
  restore?(): void
  /** Shows the metrics to their owner, until the returned function is called. */
  attach?(): () => void
}

export class PolicyMetrics {
  private readonly policy: string
  private readonly backend: Backend
  private readonly series = new Map<string, Series>()
  private readonly stages = new Set<string>()
  private readonly known = new WeakSet<Measured>()
  private readonly gauged = new WeakList<Gauged>()
  private readonly readers = new WeakMap<Gauged, () => Levels>()
  /** Those that every call touches. */
  private readonly usual: Readonly<Record<"calls" | "call" | "attempts" | "attempt", Series>>

  constructor(policy: string, backend: Backend) {
    this.policy = policy
    this.backend = backend
    for (const id of ofEveryPolicy()) this.of(...id)
    this.usual = {
      calls: this.of("calls", "success"),
      call: this.of("call.duration"),
      attempts: this.of("attempts", "success"),
      attempt: this.of("attempt.duration")
    }
  }

  /** Starts the series of a policy's stages at zero, and adds its state to the gauges. */
  track(measured: Measured, env: Env): void {
    this.backend.restore?.()
    if (this.known.has(measured)) return
    this.known.add(measured)
    for (const { gauged, isShared = false, stage } of measured.parts) {
      const kind = `${stage} ${isShared}`
      if (!this.stages.has(kind)) for (const id of ofStage(stage, isShared)) this.of(...id)
      this.stages.add(kind)
      if (gauged === undefined) continue
      this.gauged.add(gauged)
      this.readers.set(gauged, gauged.gauge(env))
    }
  }

  record(name: Name, value: number, ...labels: Array<string>): void {
    this.of(name, ...labels)(value)
  }

  callEnded(outcome: Outcome, millis: number): void {
    ;(outcome === "success" ? this.usual.calls : this.of("calls", outcome))(1)
    this.usual.call(millis / 1000)
  }

  attemptEnded(outcome: Outcome, millis: number): void {
    ;(outcome === "success" ? this.usual.attempts : this.of("attempts", outcome))(1)
    this.usual.attempt(millis / 1000)
  }

  private sum(level: keyof Levels): number {
    return this.gauged
      .list()
      .reduce((sum, each) => sum + (each.retired ? 0 : (this.readers.get(each)!()[level] ?? 0)), 0)
  }

  private of(name: Name, ...values: Array<string>): Series {
    const id = `${name} ${values.join(" ")}`
    return this.series.get(id) ?? this.add(id, name, values)
  }

  private add(id: string, name: Name, values: ReadonlyArray<string>): Series {
    const labels = labelsOf(name, this.policy, values)
    const isGauge = instruments[name][0] === "gauge"
    if (isGauge) this.backend.gauge(name, labels, () => this.sum((values[0] ?? name) as keyof Levels))
    const series = isGauge ? (): void => {} : this.backend.series(name, labels)
    this.series.set(id, series)
    return series
  }
}
