import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { RetryError } from "../../Errors.ts"
import { frameOf } from "../../internal/call/frame.ts"
import type { Ledger } from "../../internal/call/ledger.ts"
import { failureOf, isRejection, type Judge } from "../../internal/call/outcome.ts"
import { answerOf, judging } from "../../internal/call/predicates.ts"
import { invalid } from "../../internal/options/invalid.ts"
import type { AnyEffect, Env } from "../../internal/platform/env.ts"
import { randomOf } from "../../internal/time/random.ts"
import { nowOf, wallOf } from "../../internal/time/time.ts"
import { rateLimiterDefinition } from "../../Layer/RateLimiter/index.ts"
import type { Call } from "../../Resilience/policy.ts"
import { enginesIn } from "../../Resilience/spec/controls.ts"
import { Stack } from "../../Resilience/spec/stack.ts"
import { circuitBreakerStage } from "../../Resilience/stages/circuitBreaker.ts"
import { rateLimitStage } from "../../Resilience/stages/rateLimit.ts"
import type { Source } from "../../Resilience/stream/flow.ts"
import { redactAs } from "../../Telemetry/hub.ts"
import { type EndpointTry, orderOf, type Route } from "./endpoints.ts"
import { type HttpSettings, type ReadOptions, settingsOf } from "./preset.ts"
import { watchRedirects } from "./redirectWatch.ts"
import { isIdempotent, isRepeatable, type Repeatability, waitForOriginal } from "./rules.ts"
import { streamed } from "./streaming.ts"
import { codeOf, isNetworkError, neverLeft, type Redirects } from "./transportErrors.ts"
import { waitAskedBy } from "./waits.ts"

/** What differs between `fetch` and Effect's `HttpClient`. */
export interface ResponseAdapter<Response extends { readonly status: number }> {
  /** The response that a result is, or that an error holds. */
  responseIn(outcome: unknown): Response | undefined
  header(response: Response, name: string): string | undefined
  /** Frees the connection of a response that nobody will read. */
  release(response: Response, env: Env): void
  /** The chunks of its body, if it has one. */
  body(response: Response): Source<unknown> | undefined
}

export interface Outgoing<Response> extends Repeatability {
  readonly options: ReadOptions | undefined
  /** A whole URL, or the path to put after each endpoint. Undefined if only the transport can make sense of it. */
  readonly target: URL | string | undefined
  /** Makes one try. `endpoint` is given if it goes to one. */
  readonly send: (endpoint: EndpointTry | undefined) => AnyEffect
  /** Gets the response that the caller will have, as a result or inside an error, and the time left for its body. */
  readonly keep: (response: Response, timeLeft: number, env: Env) => void
  /** With `streaming`, gets the response while the call goes on, and the body to give it. The call then has no result. */
  readonly open: (response: Response, body: ReadableStream<Uint8Array>) => void
}

const outcomeOf = (exit: Exit.Exit<unknown, unknown>): unknown =>
  Exit.isSuccess(exit) ? exit.value : failureOf(exit.cause)?.error

/** Sends requests under a preset. All that the two HTTP clients have in common is here. */
export class Exchange<Response extends { readonly status: number }> {
  readonly stack: Stack
  settings: HttpSettings
  readonly routes: ReadonlyArray<Route> | undefined
  private readonly adapter: ResponseAdapter<Response>
  private readonly hints = new WeakMap<Response, number>()
  private readonly overtaking = new WeakSet<Response>()
  private readonly unsent = new WeakSet<object>()

  constructor(adapter: ResponseAdapter<Response>, spec: unknown, routes?: ReadonlyArray<Route>) {
    this.adapter = adapter
    this.routes = routes
    this.settings = this.read(spec)
    this.stack = new Stack(this.settings.spec)
  }

  reconfigure(spec: unknown, env: Env): void {
    const settings = this.read({ name: this.stack.name, ...(spec as object) })
    this.stack.change(settings.spec, env)
    this.settings = settings
  }

  needsKey(method: string, hasKey: boolean): boolean {
    return this.settings.idempotencyKey && !hasKey && !isIdempotent(method)
  }

  send(request: Outgoing<Response>): AnyEffect {
    return Effect.withFiber((fiber) => {
      const { adapter, settings } = this
      const { oneShot, target } = request
      const { idleTimeout } = settings
      const { idempotent, ...options } = request.options ?? {}
      const deadline = nowOf(fiber) + ((options.totalTimeout ?? settings.totalTimeout) || Infinity)
      const order = typeof target === "string" ? this.order(fiber) : undefined
      if (order !== undefined && options.key !== undefined)
        throw invalid("resilience.key", options.key, "no key, since each endpoint is the key of its own tries")
      const routeOf = (attempt: number): Route | undefined => order?.[(attempt - 1) % order.length]
      const ownKey = order === undefined ? (options.key ?? (target as URL | undefined)?.origin ?? "") : undefined
      const repeatable = isRepeatable(request, idempotent)
      const unread = new Set<Response>()
      let tries = 0
      const release = (response: Response | undefined): void => {
        if (response !== undefined && unread.delete(response)) adapter.release(response, fiber)
      }
      const didNothing = (outcome: unknown): boolean =>
        isRejection(outcome) ||
        this.unsent.has(outcome as object) ||
        (!oneShot && settings.repeatOn.includes(adapter.responseIn(outcome)?.status ?? 0))
      const call: Call = {
        ...options,
        key: ownKey,
        route: order && ((attempt) => routeOf(attempt)!.base),
        mayRepeat: repeatable ? undefined : didNothing,
        discard: (outcome) => {
          const response = adapter.responseIn(outcome)
          // A rejection of the next try has this as its cause.
          if (response !== undefined) redactAs(outcome, redactedError(outcome, response.status))
          release(response)
        },
        ledger: this.stack.newLedger?.(fiber)
      }

      const attempt = Effect.withFiber((env) => {
        const route = routeOf(frameOf(env).try.number)
        const endpoint = route && { url: route.base + (target as string), headers: route.headers ?? [] }
        const sentTo =
          repeatable || oneShot ? undefined : endpoint ? new URL(endpoint.url) : (target as URL | undefined)
        let stopWatching: (() => Redirects) | undefined
        const send = (): AnyEffect => {
          tries++
          stopWatching = sentTo && watchRedirects(sentTo, request.method)
          return request.send(endpoint)
        }
        const ended = (exit: Exit.Exit<unknown, unknown>): Effect.Effect<void> | undefined => {
          const redirects = stopWatching?.()
          const outcome = outcomeOf(exit)
          const response = adapter.responseIn(outcome)
          if (Exit.isFailure(exit)) redactAs(outcome, redactedError(outcome, response?.status))
          if (response !== undefined) {
            unread.add(response)
            const original = waitForOriginal(response.status, request.hasIdempotencyKey, tries)
            return this.received(response, outcome, original, ownKey ?? route!.base, env)
          }
          if (sentTo === undefined || !isNetworkError(outcome)) return undefined
          return Effect.promise(async () => {
            if (await neverLeft(outcome, sentTo, redirects)) this.unsent.add(outcome as object)
          })
        }
        return Effect.onExitPrimitive(Effect.suspend(send), ended, true)
      })

      return Effect.onExitPrimitive(
        Effect.suspend(() => {
          const protect = (each: AnyEffect): AnyEffect => this.stack.apply(each, call)
          if (idleTimeout === undefined) return protect(attempt)
          const bodyOf = (response: Response): Source<unknown> | undefined => {
            const body = request.method.toUpperCase() === "HEAD" ? undefined : adapter.body(response)
            if (body === undefined) return undefined
            unread.delete(response)
            return Effect.map(
              body,
              Effect.tapError((error) => Effect.sync(() => redactAs(error, redactedError(error, undefined))))
            )
          }
          const flow = { name: this.stack.name, key: ownKey, idleTimeout, resumes: false }
          const isJudged = (response: Response): Effect.Effect<boolean> => this.isJudged(response, call.ledger)
          return streamed({ options: flow, attempt, protect, isJudged, bodyOf, open: request.open }, fiber)
        }),
        (exit) => {
          const outcome = outcomeOf(exit)
          const kept = adapter.responseIn(outcome instanceof RetryError ? outcome.cause : outcome)
          if (kept !== undefined && unread.delete(kept))
            request.keep(kept, Math.min(deadline - nowOf(fiber), idleTimeout ?? Infinity), fiber)
          for (const response of unread) release(response)
          return undefined
        }
      )
    })
  }

  /** Whether a stage may have something to say about the response, so that it cannot go to the caller at once. */
  private isJudged(response: Response, ledger: Ledger | undefined): Effect.Effect<boolean> {
    const { spec } = this.settings
    const chooses = (stage: "circuitBreaker" | "fallback" | "hedge"): boolean | undefined =>
      judging(stage, (spec[stage] || {}) as Judge, ledger).whenResult?.(response)
    if (response.status >= 400 || chooses("circuitBreaker") || chooses("fallback") || chooses("hedge"))
      return Effect.succeed(true)
    const { whenResult } = (spec.retry || {}) as Judge
    if (whenResult === undefined) return Effect.succeed(false)
    return Effect.withFiber((fiber) => answerOf(whenResult, response, ledger).awaited(fiber))
  }

  private read(spec: unknown): HttpSettings {
    const responseIn = (outcome: unknown): Response | undefined => this.adapter.responseIn(outcome)
    return settingsOf(
      spec,
      {
        status: (outcome) => responseIn(outcome)?.status,
        retryAfter: (outcome) => this.hints.get(responseIn(outcome)!),
        isOvertaking: (outcome) => this.overtaking.has(responseIn(outcome)!)
      },
      this.routes?.length
    )
  }

  private order(env: Env): ReadonlyArray<Route> {
    const breaker = this.stack.engine(circuitBreakerStage)
    const refuses = (base: string): boolean => {
      const state = breaker?.table.entries.get(breaker.keyFor(base))?.tick(env, nowOf(env))
      return state !== undefined && state._tag !== "Closed" && (state._tag !== "HalfOpen" || state.running > 0)
    }
    return orderOf(this.routes!, () => randomOf(env), refuses)
  }

  /** `original` is the wait for an earlier try, if the response says that one is still running. */
  private received(
    response: Response,
    outcome: unknown,
    original: number | undefined,
    key: string,
    env: Env
  ): Effect.Effect<void> | undefined {
    if (response.status < 400) return undefined
    if (original !== undefined) this.overtaking.add(response)
    const hint = waitAskedBy(response.status, (name) => this.adapter.header(response, name), wallOf(env)) ?? original
    if (hint !== undefined) this.hints.set(response, hint)
    if (response.status !== 429 || !this.settings.pauseOn429) return undefined
    const { pause } = rateLimiterDefinition.methods(enginesIn(this.stack, rateLimitStage))
    return Effect.ignore(
      pause(Math.min(this.settings.retryAfter(outcome) ?? 1000, this.settings.maxRetryAfter, 2 ** 31), { key })
    )
  }
}

/** A transport's error may quote the URL or hold the headers, so events get this in its place. */
const redactedError = (error: unknown, status: number | undefined): Error => {
  const code = status === undefined ? codeOf(error) : `status ${status}`
  return Object.assign(new Error(code === undefined ? "The request failed" : `The request failed (${code})`), { code })
}
