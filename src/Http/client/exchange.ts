import * as Effect from "effect/Effect"
import type { Ledger } from "../../internal/call/ledger.ts"
import type { Judge } from "../../internal/call/outcome.ts"
import { answerOf, judging } from "../../internal/call/predicates.ts"
import type { Env } from "../../internal/platform/env.ts"
import { wallOf } from "../../internal/time/time.ts"
import { rateLimiterDefinition } from "../../Layer/RateLimiter/index.ts"
import type { Call } from "../../Resilience/policy.ts"
import { enginesIn } from "../../Resilience/spec/controls.ts"
import { Stack } from "../../Resilience/spec/stack.ts"
import { rateLimitStage } from "../../Resilience/stages/rateLimit.ts"
import type { Source } from "../../Resilience/stream/flow.ts"
import { forbidsRetry } from "../headers.ts"
import { type Destination, keyFor } from "./endpoints.ts"
import { type HttpSettings, limitsIn, LONGEST_QUOTA_PAUSE_MS, type ReadOptions, settingsOf } from "./preset.ts"
import { isIdempotent, isRepeatable, type Repeatability } from "./rules.ts"
import { quotaWait, waitAskedBy } from "./waits.ts"

/** What differs between `fetch` and Effect's `HttpClient`. */
export interface ResponseAdapter<Response extends { readonly status: number }> {
  /** The response that a result is, or that an error holds. */
  responseIn(outcome: unknown): Response | undefined
  header(response: Response, name: string): string | undefined
  /** Whether it came through a redirect from `url`. Undefined if it does not say. */
  isRedirected(response: Response, url: URL | undefined): boolean | undefined
  /** Frees the connection of a response that nobody will read. */
  release(response: Response, env: Env): void
  /** The chunks of its body, if it has one. */
  body(response: Response): Source<unknown> | undefined
}

/** What the requests of one HTTP client share: the preset's stages, and what their responses have said. */
export class Exchange<Response extends { readonly status: number }> {
  readonly stack: Stack
  private current: HttpSettings
  readonly routes: ReadonlyArray<Destination> | undefined
  /** The endpoints, as a call's options. */
  readonly among: Pick<Call, "keys" | "weights">
  readonly adapter: ResponseAdapter<Response>
  /** The 504s of tries that were left less than half of their own timeout. */
  readonly hurried = new WeakSet<Response>()
  private readonly hints = new WeakMap<Response, number>()
  private readonly overtaking = new WeakSet<Response>()

  constructor(adapter: ResponseAdapter<Response>, spec: unknown, routes?: ReadonlyArray<Destination>) {
    this.adapter = adapter
    this.routes = routes
    const isWeighted = routes?.some(({ weight }) => weight !== undefined) === true
    this.among = {
      keys: routes?.map(({ base }) => base),
      weights: isWeighted ? routes.map(({ weight = 1 }) => weight) : undefined
    }
    this.current = this.read(spec)
    const stack = (this.stack = new Stack(this.current.spec))
    const known = (): ReadonlyArray<string> => [
      ...(this.among.keys ?? []),
      ...stack.activeEngines.flatMap((engine) => [...engine.keys()])
    ]
    stack.keySpace = { known, keyOf: (given) => keyFor(given, known, routes) }
  }

  /** A control may have changed the stack's spec since. */
  get settings(): HttpSettings {
    const { current, stack } = this
    return current.spec === stack.spec ? current : (this.current = { ...current, ...limitsIn(stack.spec) })
  }

  reconfigure(spec: unknown, env: Env): void {
    const settings = this.read({ name: this.stack.name, ...(spec as object) })
    this.stack.change(settings.spec, env)
    this.current = settings
  }

  needsKey(method: string, hasKey: boolean): boolean {
    return this.settings.idempotencyKey && !hasKey && !isIdempotent(method)
  }

  /** Whether a request may be sent again once it has left. */
  mayRepeat(request: Repeatability, options: ReadOptions | undefined): boolean {
    const { idempotent, repeatOn, spec } = this.settings
    return (
      Boolean(spec.retry || spec.hedge) &&
      (repeatOn.length > 0 || isRepeatable(request, options?.idempotent ?? idempotent))
    )
  }

  /** Whether the outcome is a response that says "do not retry". */
  readonly isMarked = (outcome: unknown): boolean => {
    const response = this.adapter.responseIn(outcome)
    return response !== undefined && forbidsRetry((name) => this.adapter.header(response, name))
  }

  /** Whether the server has refused the request: it asks for a wait, or for no retry. */
  isRefusal(response: Response): boolean {
    return response.status >= 400 && (this.hints.has(response) || this.isMarked(response))
  }

  /** Whether a stage may have something to say about the response, so that it cannot go to the caller at once. */
  isJudged(response: Response, ledger: Ledger | undefined): Effect.Effect<boolean> {
    const { spec } = this.settings
    const chooses = (stage: "circuitBreaker" | "fallback" | "hedge"): boolean | undefined =>
      judging(stage, (spec[stage] || {}) as Judge, ledger).whenResult?.(response)
    if (response.status >= 400 || chooses("circuitBreaker") || chooses("fallback") || chooses("hedge"))
      return Effect.succeed(true)
    const { whenResult } = (spec.retry || {}) as Judge
    if (whenResult === undefined) return Effect.succeed(false)
    return Effect.withFiber((fiber) => answerOf(whenResult, response, ledger).awaited(fiber))
  }

  /** Reads the waits that a response asks for. `original` is the wait for an earlier try, if it says that one is still running. */
  received(
    response: Response,
    outcome: unknown,
    original: number | undefined,
    key: string,
    env: Env
  ): Effect.Effect<void> | undefined {
    const { status } = response
    const { followQuota, maxRetryAfter, pauseOn429, retryAfter } = this.settings
    if (status < 400 && !followQuota) return undefined
    const header = (name: string): string | undefined => this.adapter.header(response, name)
    if (original !== undefined) this.overtaking.add(response)
    const hint = status < 400 ? undefined : (waitAskedBy(status, header, wallOf(env)) ?? original)
    if (hint !== undefined) this.hints.set(response, hint)
    const spent = !followQuota ? 0 : status === 429 ? retryAfter(outcome) : quotaWait(status, header, wallOf(env))
    const refused = status === 429 && pauseOn429 ? Math.min(retryAfter(outcome) ?? 1000, maxRetryAfter, 2 ** 31) : 0
    const millis = Math.max(Math.min(spent ?? 0, LONGEST_QUOTA_PAUSE_MS), refused)
    if (millis === 0) return undefined
    const { pause } = rateLimiterDefinition.methods(enginesIn(this.stack, rateLimitStage))
    return Effect.interruptible(Effect.ignore(pause(millis, { key })))
  }

  private read(spec: unknown): HttpSettings {
    const responseIn = (outcome: unknown): Response | undefined => this.adapter.responseIn(outcome)
    return settingsOf(
      spec,
      {
        status: (outcome) => responseIn(outcome)?.status,
        retryAfter: (outcome) => this.hints.get(responseIn(outcome)!),
        isMarked: this.isMarked,
        isHurried: (outcome) => this.hurried.has(responseIn(outcome)!),
        isOvertaking: (outcome) => this.overtaking.has(responseIn(outcome)!)
      },
      this.routes?.length
    )
  }
}
