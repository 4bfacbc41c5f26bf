import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type { Env } from "../../internal/env.ts"
import { frameOf } from "../../internal/frame.ts"
import { guarded } from "../../internal/guarded.ts"
import { failureOf, isRejection } from "../../internal/outcome.ts"
import { randomOf } from "../../internal/random.ts"
import { nowOf, wallOf } from "../../internal/time.ts"
import { rateLimiterDefinition } from "../../Layer/RateLimiter/index.ts"
import type { AnyEffect, Call } from "../../Resilience/policy.ts"
import { enginesIn } from "../../Resilience/spec/controls.ts"
import { Stack } from "../../Resilience/spec/stack.ts"
import { circuitBreakerStage } from "../../Resilience/stages/circuitBreaker.ts"
import { rateLimitStage } from "../../Resilience/stages/rateLimit.ts"
import { redactAs } from "../../Telemetry/hub.ts"
import { orderOf, type Route } from "./endpoints.ts"
import { type HttpSettings, settingsOf } from "./preset.ts"
import { codeOf, isIdempotent, isNetworkError, neverLeft, retryAfterMillis } from "./rules.ts"

/** What differs between `fetch` and Effect's `HttpClient`. */
export interface ResponseAdapter<Response extends { readonly status: number }> {
  /** The response that a result is, or that an error holds. */
  responseIn(outcome: unknown): Response | undefined
  header(response: Response, name: string): string | undefined
  /** Frees the connection of a response that nobody will read. */
  release(response: Response, env: Env): void
}

export interface Outgoing {
  readonly method: string
  readonly hasIdempotencyKey: boolean
  /** Whether the body can be read only once. */
  readonly oneShot: boolean
  /** A whole URL, or the path to put after each endpoint. Undefined if only the transport can make sense of it. */
  readonly target: URL | string | undefined
  /** Makes one try. `url` is given if it is an endpoint's. */
  readonly send: (url: string | undefined) => AnyEffect
}

export interface Answer {
  readonly result: unknown
  /** What is left of the total timeout, for the body. */
  readonly timeLeft: number
}

/** Sends requests under a preset. All that the two HTTP clients have in common is here. */
export class Exchange<Response extends { readonly status: number }> {
  readonly stack: Stack
  settings: HttpSettings
  readonly routes: ReadonlyArray<Route> | undefined
  private readonly adapter: ResponseAdapter<Response>
  private readonly hints = new WeakMap<Response, number>()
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

  send(request: Outgoing): Effect.Effect<Answer, unknown, unknown> {
    return Effect.withFiber((fiber) => {
      const { adapter } = this
      const { oneShot, target } = request
      const deadline = nowOf(fiber) + this.settings.totalTimeout
      const order = typeof target === "string" ? this.order(fiber) : undefined
      const keyOf = (attempt: number): string =>
        order === undefined ? ((target as URL | undefined)?.origin ?? "") : order[(attempt - 1) % order.length]!
      const repeatable = !oneShot && (request.hasIdempotencyKey || isIdempotent(request.method))
      const unread = new Set<Response>()
      const release = (response: Response | undefined): void => {
        if (response !== undefined && unread.delete(response)) adapter.release(response, fiber)
      }
      const call: Call = {
        key: order === undefined ? keyOf(1) : undefined,
        route: order && keyOf,
        mayRepeat: repeatable ? undefined : (error) => isRejection(error) || this.unsent.has(error as object),
        discard: (outcome) => release(adapter.responseIn(outcome))
      }

      const attempt = Effect.withFiber((env) => {
        const key = keyOf(frameOf(env).attempt)
        const url = order && key + (target as string)
        return Effect.onExitPrimitive(
          request.send(url),
          (exit) => {
            const outcome = Exit.isSuccess(exit) ? exit.value : failureOf(exit.cause)?.error
            const response = adapter.responseIn(outcome)
            if (Exit.isFailure(exit)) redactAs(outcome, redactedError(outcome, response?.status))
            if (response !== undefined) {
              unread.add(response)
              return this.received(response, key, env)
            }
            const sentTo = url === undefined ? target : new URL(url)
            if (repeatable || oneShot || !(sentTo instanceof URL) || !isNetworkError(outcome)) return undefined
            return Effect.map(
              Effect.promise(() => neverLeft(outcome, sentTo)),
              (proven) => {
                if (proven) this.unsent.add(outcome as object)
              }
            )
          },
          true
        )
      })

      return guarded(
        () => Effect.map(this.stack.apply(attempt, call), (result) => ({ result, timeLeft: deadline - nowOf(fiber) })),
        (exit) => {
          const kept = adapter.responseIn(Exit.isSuccess(exit) ? exit.value.result : failureOf(exit.cause)?.error)
          for (const response of unread) if (response !== kept) release(response)
          return undefined
        }
      )
    })
  }

  private read(spec: unknown): HttpSettings {
    const responseIn = (outcome: unknown): Response | undefined => this.adapter.responseIn(outcome)
    return settingsOf(
      spec,
      {
        status: (outcome) => responseIn(outcome)?.status,
        retryAfter: (outcome) => this.hints.get(responseIn(outcome)!)
      },
      this.routes?.length
    )
  }

  private order(env: Env): ReadonlyArray<string> {
    const circuits = this.stack.engine(circuitBreakerStage)?.table.entries
    const refuses = (base: string): boolean => {
      const state = circuits?.get(base)?.tick(env, nowOf(env))
      return state !== undefined && state._tag !== "Closed" && (state._tag !== "HalfOpen" || state.running > 0)
    }
    return orderOf(this.routes!, () => randomOf(env), refuses)
  }

  private received(response: Response, key: string, env: Env): Effect.Effect<void> | undefined {
    if (response.status < 400) return undefined
    const hint = retryAfterMillis(
      this.adapter.header(response, "retry-after"),
      this.adapter.header(response, "date"),
      wallOf(env)
    )
    if (hint !== undefined) this.hints.set(response, hint)
    if (response.status !== 429 || !this.settings.pauseOn429) return undefined
    const { pause } = rateLimiterDefinition.methods(enginesIn(this.stack, rateLimitStage))
    return Effect.ignore(pause(Math.min(hint ?? 1000, this.settings.maxRetryAfter, 2 ** 31), { key }))
  }
}

/** A transport's error may quote the URL or hold the headers, so events get this in its place. */
const redactedError = (error: unknown, status: number | undefined): Error => {
  const code = status === undefined ? codeOf(error) : `status ${status}`
  return Object.assign(new Error(code === undefined ? "The request failed" : `The request failed (${code})`), { code })
}
