import * as Context from "effect/Context"
import type * as Effect from "effect/Effect"
import type { Env } from "../internal/platform/env.ts"
import type { ResilienceEvent } from "./Event.ts"
import { type Redactor, unredacted } from "./redact.ts"

/** One stage's part of a health report. */
export interface StageHealth {
  readonly degraded: boolean
  readonly report: object
}

/** Something whose state belongs in a health report. */
export interface HealthSource {
  readonly name: string
  readonly report: (env: Env) => Readonly<Record<string, StageHealth>>
}

/** What one engine adds to the gauges. */
export type Levels = Partial<
  Readonly<
    Record<"open" | "half-open" | "isolated" | "bulkhead.running" | "bulkhead.queued" | "bulkhead.limit", number>
  >
>

export interface Gauged {
  /** Disposed, or configured away. */
  readonly retired: boolean
  /** Gives a function that reads its levels, on the clock of `env`. The meter may be another copy's, with another clock. */
  gauge(env: Env): () => Levels
}

/** A policy as metrics see it. Another set of stages is another object. */
export interface Measured {
  readonly name: string
  readonly parts: ReadonlyArray<{ readonly stage: string; readonly isShared?: boolean; readonly gauged?: Gauged }>
}

/** Puts a span around a call, or around one of its attempts. */
export type Spanner = <A, E, R>(self: Effect.Effect<A, E, R>, name: string, attempt?: number) => Effect.Effect<A, E, R>

/** A receiver of our own making: quick, and it never throws. Users' listeners are wrapped to be one. */
export interface Sink {
  readonly receive: (event: ResilienceEvent, env: Env, source: HealthSource | undefined) => void
  readonly isLog?: boolean
  readonly span?: Spanner
  readonly redactor?: Redactor
}

/** It counts an event once, however many hubs have it. */
export interface MetricsSink extends Sink {
  /** Hears of each policy that is used. */
  readonly track: (measured: Measured, env: Env) => void
  /** Hears of each event that a slow listener lost. */
  readonly dropped: (event: ResilienceEvent, env: Env) => void
  /** Called as a hub takes it. Gives the function to call as it leaves. */
  readonly attach: () => () => void
}

const isMetrics = (sink: Sink): sink is MetricsSink => "track" in sink

const redactions = new WeakMap<object, unknown>()

/** Has `replacement` appear in place of `error` in events, spans and state. The caller still gets `error`. */
export const redactAs = (error: unknown, replacement: unknown): void => {
  if (typeof error === "object" && error !== null) redactions.set(error, replacement)
}

export const redacted = (error: unknown): unknown => redactions.get(error as object) ?? error

/** Where events go. They also reach the hubs around this one. */
export class Hub {
  dropped = 0
  private readonly parent: Hub | undefined
  private sinks: ReadonlyArray<Sink> = []
  private ownSpanner: Spanner | undefined
  private listeners: ReadonlyArray<Sink> = []
  private ownMetrics: ReadonlyArray<MetricsSink> = []

  constructor(parent: Hub | undefined) {
    this.parent = parent
  }

  get active(): boolean {
    return this.sinks.length > 0 || this.parent?.active === true
  }

  get spanner(): Spanner | undefined {
    return this.ownSpanner ?? this.parent?.spanner
  }

  find<T>(pick: (sink: Sink) => T | undefined): T | undefined {
    for (const sink of this.sinks) {
      const found = pick(sink)
      if (found !== undefined) return found
    }
    return this.parent?.find(pick)
  }

  // The list is replaced, never changed, so a listener may unsubscribe while an event is being delivered.
  add(sink: Sink): () => void {
    let detach = isMetrics(sink) ? sink.attach() : undefined
    this.replace([...this.sinks, sink])
    return () => {
      this.replace(this.sinks.filter((other) => other !== sink))
      detach?.()
      detach = undefined
    }
  }

  private replace(sinks: ReadonlyArray<Sink>): void {
    this.sinks = sinks
    this.listeners = sinks.filter((sink) => !isMetrics(sink))
    this.ownMetrics = [...new Set(sinks.filter(isMetrics))]
    this.ownSpanner = sinks.find((sink) => sink.span !== undefined)?.span
  }

  /** Its own, and those of the hubs around it. */
  private get metrics(): ReadonlyArray<MetricsSink> {
    const [own, outer] = [this.ownMetrics, this.parent?.metrics]
    if (outer === undefined || outer.length === 0) return own
    return own.length === 0 ? outer : [...new Set([...own, ...outer])]
  }

  track(env: Env, measured: Measured): void {
    for (const sink of this.metrics) sink.track(measured, env)
  }

  emit(env: Env, event: ResilienceEvent): void {
    const { error } = event as { readonly error?: unknown }
    this.deliver(
      env,
      error === undefined || redacted(error) === error
        ? event
        : ({ ...event, error: redacted(error) } as ResilienceEvent)
    )
  }

  /** `emit`, for an event whose error has already been through `redacted`. */
  deliver(env: Env, event: ResilienceEvent, source?: HealthSource): void {
    for (const sink of this.metrics) sink.receive(event, env, source)
    this.tell(env, event, source)
  }

  private tell(env: Env, event: ResilienceEvent, source: HealthSource | undefined): void {
    const { listeners } = this
    for (let i = 0; i < listeners.length; i++) listeners[i]!.receive(event, env, source)
    this.parent?.tell(env, event, source)
  }

  drop(event: ResilienceEvent, env: Env): void {
    for (const sink of this.metrics) sink.dropped(event, env)
    this.countDrop()
  }

  private countDrop(): void {
    this.dropped++
    this.parent?.countDrop()
  }
}

export const CurrentHub = Context.Reference<Hub | undefined>("effect-resilience/Hub", { defaultValue: () => undefined })

/** Undefined when nobody listens, so that `hubOf(env)?.emit(env, { ... })` does not even build the event. */
export const hubOf = (env: Env): Hub | undefined => {
  const hub = env.getRef(CurrentHub)
  return hub !== undefined && hub.active ? hub : undefined
}

/** The nearest `redact` option covers all the telemetry of a call, whichever layer or client turned that on. */
export const redactorIn = (env: Env): Redactor => env.getRef(CurrentHub)?.find((sink) => sink.redactor) ?? unredacted
