import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { noteEnding } from "../../internal/call/endings.ts"
import { type Frame, frameOf } from "../../internal/call/frame.ts"
import { answerIn, isRejection } from "../../internal/call/outcome.ts"
import { invalid } from "../../internal/options/invalid.ts"
import type { Priority } from "../../internal/options/priority.ts"
import type { AnyEffect, AnyExit, AnyFiber, Env } from "../../internal/platform/env.ts"
import { isError } from "../../internal/text/errorClasses.ts"
import type { RetryError } from "../../internal/text/retryError.ts"
import { nowOf } from "../../internal/time/time.ts"
import type { Call } from "../../Resilience/policy.ts"
import type { Source } from "../../Resilience/stream/flow.ts"
import { redactAs } from "../../Telemetry/hub.ts"
import type { Destination, TryChanges } from "./endpoints.ts"
import type { Exchange } from "./exchange.ts"
import type { HttpSettings, ReadOptions } from "./preset.ts"
import { propagated } from "./propagate.ts"
import { confinedTo } from "./redirects.ts"
import { mayAnswerAnother, watchRedirects } from "./redirectWatch.ts"
import {
  hasNoBody,
  isFromGateway,
  isRepeatable,
  isTransientStatus,
  type Repeatability,
  waitForOriginal
} from "./rules.ts"
import { streamed } from "./streaming.ts"
import { codeOf, isNetworkError, neverLeft, type Redirects } from "./transportErrors.ts"

export interface Outgoing<Response> extends Repeatability {
  readonly options: ReadOptions | undefined
  /** A whole URL, or the path to put after each endpoint. Undefined if only the transport can make sense of it. */
  readonly target: URL | string | undefined
  /** Makes one try. It calls `onAnswer` for each response that an `intercept` is given. */
  readonly send: (changes: TryChanges, onAnswer: (response: Response) => void) => AnyEffect
  /** Gets the response that the caller will have, as a result or inside an error, and the time left for its body. */
  readonly keep: (response: Response, timeLeft: number, env: Env) => void
  /** With `streaming`, gets the response while the call goes on, and the body to give it. The call then has no result. */
  readonly open: (response: Response, body: ReadableStream<Uint8Array>) => void
}

const unchanged: TryChanges = { url: undefined, headers: [], confined: [] }

const changesFor = ({ base, headers = [] }: Destination, path: string): TryChanges => {
  const own = headers.flatMap(([name, value]) => (value === null ? [] : name))
  return { url: base + path, headers, confined: confinedTo(base, own) }
}

/** A transport's error may quote the URL or hold the headers, so events get this in its place. */
const redact = (error: unknown, status: number | undefined): void => {
  const code = status === undefined ? codeOf(error) : `status ${status}`
  const message = code === undefined ? "The request failed" : `The request failed (${code})`
  redactAs(error, Object.assign(new Error(message), { code }))
}

/** One request's way through its tries. */
class Delivery<Response extends { readonly status: number }> {
  private readonly exchange: Exchange<Response>
  private readonly settings: HttpSettings
  private readonly request: Outgoing<Response>
  private readonly fiber: AnyFiber
  private readonly call: Call
  private readonly deadline: number
  private readonly unread = new Set<Response>()
  /** If the request is not safe to repeat: the outcomes by which the server has done nothing. */
  private readonly harmless: Set<unknown> | undefined
  private isPropagated = false
  private tries = 0
  /** The tries that the server may still be working on. */
  private unanswered = 0

  constructor(exchange: Exchange<Response>, request: Outgoing<Response>, fiber: AnyFiber) {
    const settings = (this.settings = exchange.settings)
    const { options, target } = request
    this.exchange = exchange
    this.request = request
    this.fiber = fiber
    this.deadline = nowOf(fiber) + ((options?.totalTimeout ?? settings.totalTimeout) || Infinity)
    const isRouted = typeof target === "string"
    if (isRouted && options?.key !== undefined)
      throw invalid("resilience.key", options.key, "no key, since each endpoint is the key of its own tries")
    const harmless = (this.harmless = isRepeatable(request, options?.idempotent ?? settings.idempotent)
      ? undefined
      : new Set())
    this.call = {
      ...options,
      ...(isRouted && exchange.among),
      key: isRouted ? undefined : (options?.key ?? target?.origin ?? ""),
      mayRepeat: harmless && ((outcome) => isRejection(outcome) || harmless.has(outcome)),
      forbidsRepeat: exchange.isMarked,
      discard: (outcome) => this.discard(outcome),
      ledger: exchange.stack.newLedger?.(fiber)
    }
  }

  run(): AnyEffect {
    const { call, exchange, fiber, request } = this
    const { idleTimeout } = this.settings
    const attempt = Effect.withFiber((env) => this.attempt(env))
    const protect = (each: AnyEffect): AnyEffect => exchange.stack.apply(each, call)
    const whole =
      idleTimeout === undefined
        ? protect(attempt)
        : streamed<Response>(
            {
              options: { name: exchange.stack.name, key: call.key, idleTimeout, resumes: false },
              attempt,
              protect,
              isJudged: (response) => exchange.isJudged(response, call.ledger),
              bodyOf: (response) => this.bodyOf(response),
              open: request.open
            },
            fiber
          )
    return Effect.onExitPrimitive(whole, (exit) => this.end(exit))
  }

  private attempt(env: Env): AnyEffect {
    const { exchange, request } = this
    const { target } = request
    const frame = frameOf(env)
    const endpoint = typeof target === "string" ? exchange.routes![frame.try.picked!.index]! : undefined
    const routed = endpoint === undefined ? unchanged : changesFor(endpoint, target as string)
    const url = routed.url === undefined ? (target as URL | undefined) : new URL(routed.url)
    const { propagatesTo } = this.settings
    const timeLeft = url && propagatesTo?.(url) === true ? frame.deadline - nowOf(env) : undefined
    this.isPropagated ||= timeLeft !== undefined
    const changes =
      timeLeft === undefined ? routed : propagated(routed, propagatesTo!, timeLeft, this.priorityIn(frame))
    const sentTo = this.harmless === undefined || request.oneShot ? undefined : url
    let stopWatching: (() => Redirects) | undefined
    const intercepted: Array<Response> = []
    const send = (): AnyEffect => {
      this.tries++
      this.unanswered++
      stopWatching = sentTo && watchRedirects(sentTo, request.method)
      return request.send(changes, (response) => intercepted.push(response))
    }
    const ended = (exit: AnyExit): Effect.Effect<void> | undefined => {
      const redirects = stopWatching?.()
      const outcome = answerIn(exit)
      const response = exchange.adapter.responseIn(outcome)
      if (Exit.isFailure(exit)) redact(outcome, response?.status)
      if (response !== undefined) {
        const isRefused = !request.oneShot && this.settings.repeatOn.includes(response.status)
        const mayBeDone = (each: Response): boolean =>
          mayAnswerAnother(exchange.adapter.isRedirected(each, url), url, redirects)
        if (isRefused && ![response, ...intercepted].some(mayBeDone)) this.harmless?.add(outcome)
        if (
          response.status === 504 &&
          timeLeft !== undefined &&
          timeLeft < ((this.call.timeout ?? this.settings.timeout) || Infinity) / 2
        )
          exchange.hurried.add(response)
        return this.answered(response, outcome, endpoint?.base ?? this.call.key!, env)
      }
      for (const each of intercepted) exchange.adapter.release(each, env)
      if (intercepted.length > 0 || url === undefined || request.oneShot || !isNetworkError(outcome)) return undefined
      if (this.harmless === undefined && !request.hasIdempotencyKey) return undefined
      const noteIfUnsent = async (): Promise<void> => {
        if (!(await neverLeft(outcome, url, redirects))) return
        this.harmless?.add(outcome)
        this.unanswered--
      }
      // It may look a name up, which a timeout must not wait for.
      return Effect.interruptible(Effect.promise(noteIfUnsent))
    }
    return Effect.onExitPrimitive(Effect.suspend(send), ended)
  }

  private priorityIn({ caller }: Frame): Priority | undefined {
    const { bulkhead } = this.settings.spec
    return this.call.priority ?? ((bulkhead || {}) as Pick<Call, "priority">).priority ?? caller.priority
  }

  private answered(response: Response, outcome: unknown, key: string, env: Env): Effect.Effect<void> | undefined {
    const { status } = response
    this.unread.add(response)
    if (!isFromGateway(status)) this.unanswered--
    const isOvertaking = status === 409 && this.request.hasIdempotencyKey && this.unanswered > 0
    return this.exchange.received(response, outcome, isOvertaking ? waitForOriginal(this.tries) : undefined, key, env)
  }

  /** The body to stream, if there is one. */
  private bodyOf(response: Response): Source<unknown> | undefined {
    const { adapter } = this.exchange
    if (hasNoBody(this.request.method, response.status, adapter.header(response, "content-length"))) return undefined
    const body = adapter.body(response)
    if (body === undefined) return undefined
    this.unread.delete(response)
    return Effect.map(
      body,
      Effect.tapError((error) => Effect.sync(() => redact(error, undefined)))
    )
  }

  private discard(outcome: unknown): void {
    const { adapter } = this.exchange
    const response = adapter.responseIn(outcome)
    if (response === undefined) return
    // A rejection of the next try has this as its cause.
    redact(outcome, response.status)
    if (this.unread.delete(response)) adapter.release(response, this.fiber)
  }

  private end(exit: AnyExit): undefined {
    const { fiber, unread } = this
    const { adapter } = this.exchange
    const outcome = answerIn(exit)
    const kept = adapter.responseIn(isError<RetryError>("RetryError", outcome) ? outcome.cause : outcome)
    const hasFailed = kept === undefined || isTransientStatus(kept.status)
    if (hasFailed && this.settings.propagatesTo !== undefined && (this.isPropagated || this.tries === 0))
      noteEnding(frameOf(fiber), "passed on", outcome)
    if (kept !== undefined && this.exchange.isRefusal(kept)) noteEnding(frameOf(fiber), "ended", outcome)
    if (kept !== undefined && unread.delete(kept))
      this.request.keep(kept, Math.min(this.deadline - nowOf(fiber), this.settings.idleTimeout ?? Infinity), fiber)
    for (const response of unread) adapter.release(response, fiber)
    unread.clear()
  }
}

/** Sends a request under the preset. All that the two HTTP clients have in common starts here. */
export const deliver = <Response extends { readonly status: number }>(
  exchange: Exchange<Response>,
  request: Outgoing<Response>
): AnyEffect => Effect.withFiber((fiber) => new Delivery(exchange, request, fiber).run())
