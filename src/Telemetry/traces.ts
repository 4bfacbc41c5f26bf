import * as Cause from "effect/Cause"
import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as Tracer from "effect/Tracer"
import { type Env, withEnv } from "../internal/platform/env.ts"
import { spawn } from "../internal/platform/fibers.ts"
import { guarded } from "../internal/call/guarded.ts"
import { errorType } from "./json.ts"
import { errorOf } from "../internal/call/outcome.ts"
import type { ResilienceEvent } from "./Event.ts"
import { type Attributes, fieldsOf } from "./fields.ts"
import { redacted, redactorIn, type Sink, type Spanner } from "./hub.ts"
import { unredacted } from "./redact.ts"

/** The parts of `@opentelemetry/api` that are used. Pass the module itself. */
export interface OpenTelemetryApi {
  readonly context: { active(): unknown; with<A>(context: never, fn: () => A): A }
  readonly trace: {
    getTracer(name: string): {
      startSpan(name: string, options: { attributes: Record<string, string | number | boolean> }): OpenTelemetrySpan
    }
    setSpan(context: never, span: never): unknown
  }
}

interface OpenTelemetrySpan {
  addEvent(name: string, attributes: Record<string, string | number | boolean>): unknown
  setAttribute(key: string, value: string): unknown
  setStatus(status: { code: number; message: string }): unknown
  end(): void
}

/** How `TelemetryLayer` traces. */
export interface TraceOptions {
  /** The module `@opentelemetry/api`, to make the spans under its active span. Default: Effect's tracer. */
  readonly openTelemetry?: OpenTelemetryApi | undefined
}

const titleOf = (attempt: number | undefined): string =>
  attempt === undefined ? "resilience.call" : "resilience.attempt"

const attributesOf = (name: string, attempt: number | undefined): Attributes => ({
  "resilience.policy": name,
  ...(attempt !== undefined && { "resilience.attempt": attempt })
})

interface SpanRecorder {
  event(name: string, fields: Attributes): void
  attribute(key: string, value: string): void
  failed?(message: string): void
}

const ERROR_TYPE = "error.type"

const deliver = (event: ResilienceEvent, env: Env, span: SpanRecorder): void => {
  if (event._tag === "BulkheadChanged") return
  if (event._tag !== "CallEnded" && event._tag !== "AttemptEnded")
    return span.event(event._tag, fieldsOf(event, redactorIn(env)))
  const { error, outcome } = event
  span.attribute("resilience.outcome", outcome)
  if (outcome === "success" || outcome === "interrupted") return
  // There is no error when a timeout cut the try, or when `whenResult` chose its result.
  const type =
    error !== undefined ? (errorType(error) ?? "_OTHER") : outcome === "timeout" ? "TimeoutError" : "BadResult"
  span.attribute(ERROR_TYPE, type)
  span.failed?.(error === undefined ? type : redactorIn(env).error(error))
}

/** Effect's tracers take a span's status from its exit. */
const endingOf = (span: Tracer.Span, exit: Exit.Exit<unknown, unknown>, env: Env): Exit.Exit<unknown, unknown> => {
  const [type, error, redactor] = [span.attributes.get(ERROR_TYPE), errorOf(exit), redactorIn(env)]
  const standIn = (message: string): Exit.Exit<never, Error> =>
    Exit.fail(Object.assign(new Error(message), { name: typeof type === "string" ? type : "Error", stack: "" }))
  if (error === undefined && typeof type === "string") return standIn(type)
  if (error !== undefined && redactor !== unredacted) return standIn(redactor.error(redacted(error)))
  return Exit.isSuccess(exit) ? Exit.void : Exit.failCause(Cause.map(exit.cause, redacted))
}

const nanosOf = (env: Env): bigint => env.getRef(Clock.Clock).currentTimeNanosUnsafe()

const effectSpanner: Spanner = (self, name, attempt) =>
  Effect.acquireUseRelease(
    Effect.makeSpan(titleOf(attempt), { attributes: attributesOf(name, attempt) }),
    (span) => Effect.withParentSpan(self, span, { captureStackTrace: false }),
    (span, exit) => withEnv((env) => span.end(nanosOf(env), endingOf(span, exit, env)))
  )

const effectTraces: Sink = {
  span: effectSpanner,
  receive: (event, env) => {
    const span = Context.getOrUndefined(env.context, Tracer.ParentSpan)
    if (span?._tag !== "Span") return
    deliver(event, env, {
      event: (name, fields) => span.event(name, nanosOf(env), fields),
      attribute: (key, value) => span.attribute(key, value)
    })
  }
}

const CurrentSpan = Context.Reference<OpenTelemetrySpan | undefined>("effect-resilience/OpenTelemetrySpan", {
  defaultValue: () => undefined
})

const STATUS_ERROR = 2

const openTelemetryTraces = ({ context, trace }: OpenTelemetryApi): Sink => ({
  span: <A, E, R>(self: Effect.Effect<A, E, R>, name: string, attempt?: number) =>
    Effect.withFiber((fiber) => {
      let span: OpenTelemetrySpan | undefined
      let child: Fiber.Fiber<A, E> | undefined
      return guarded<A, E, never>(
        Effect.suspend(() => {
          const started = (span = trace
            .getTracer("effect-resilience")
            .startSpan(titleOf(attempt), { attributes: attributesOf(name, attempt) }))
          // A fiber keeps the async context that it started in, so the user's own spans become children of this one.
          child = context.with(trace.setSpan(context.active() as never, started as never) as never, () =>
            spawn(Context.add(fiber.context, CurrentSpan, started), self)
          )
          return Effect.flatten(Fiber.await(child))
        }),
        () => Effect.map(child === undefined ? Effect.void : Fiber.interrupt(child), () => span?.end())
      )
    }),
  receive: (event, env) => {
    const span = env.getRef(CurrentSpan)
    if (span === undefined) return
    deliver(event, env, {
      event: (name, fields) => span.addEvent(name, fields),
      attribute: (key, value) => span.setAttribute(key, value),
      failed: (message) => span.setStatus({ code: STATUS_ERROR, message })
    })
  }
})

export const tracesSink = ({ openTelemetry }: TraceOptions): Sink =>
  openTelemetry === undefined ? effectTraces : openTelemetryTraces(openTelemetry)
