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
  /** Changes nothing. `env` has only the clock. */
  levels?(env: Env): Levels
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
  /** Hears of each event that a slow listener lost. */
  readonly dropped?: (event: ResilienceEvent, env: Env) => void
  readonly span?: Spanner
  /** Hears of each policy that is used. Only metrics have it, and count an event once, however many hubs have them. */
  readonly track?: (measured: Measured, env: Env) => void
  readonly redactor?: Redactor
}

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
  private metrics: Sink | undefined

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
    this.replace([...this.sinks, sink])
    return () => this.replace(this.sinks.filter((other) => other !== sink))
  }

  private replace(sinks: ReadonlyArray<Sink>): void {
    this.sinks = sinks
    this.metrics = sinks.find((sink) => sink.track !== undefined)
    this.ownSpanner = sinks.find((sink) => sink.span !== undefined)?.span
  }

  track(env: Env, measured: Measured): void {
    if (this.metrics === undefined) this.parent?.track(env, measured)
    else this.metrics.track!(measured, env)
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
  deliver(env: Env, event: ResilienceEvent, source?: HealthSource, isCounted: boolean = false): void {
    const { sinks } = this
    for (let i = 0; i < sinks.length; i++) {
      const sink = sinks[i]!
      if (sink.track === undefined || !isCounted) sink.receive(event, env, source)
      isCounted ||= sink.track !== undefined
    }
    this.parent?.deliver(env, event, source, isCounted)
  }

  drop(event: ResilienceEvent, env: Env, isCounted: boolean = false): void {
    this.dropped++
    if (!isCounted) this.metrics?.dropped?.(event, env)
    this.parent?.drop(event, env, isCounted || this.metrics !== undefined)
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
