import * as Effect from "effect/Effect"
import * as Result from "effect/Result"
import { isRejection } from "../../internal/call/outcome.ts"
import { toEffect } from "../../internal/call/thenable.ts"
import { invalid } from "../../internal/options/invalid.ts"
import { type Priority, priority } from "../../internal/options/priority.ts"
import type { AnyEffect } from "../../internal/platform/env.ts"
import { slot } from "../../internal/platform/slot.ts"
import { ON_WORKERS } from "../../internal/platform/workers.ts"
import { backgroundTimer } from "../../internal/time/timers.ts"
import { callCost } from "../../Layer/RateLimiter/options.ts"
import { Stack } from "../../Resilience/spec/stack.ts"
import { bulkheadStage } from "../../Resilience/stages/bulkhead.ts"
import { rateLimitStage } from "../../Resilience/stages/rateLimit.ts"
import type { QuotaReply } from "../../Store/index.ts"
import { hubOf } from "../../Telemetry/hub.ts"
import { observe } from "../../Telemetry/observe.ts"
import { type HeaderReader, priorityIn, timeLeftIn } from "../headers.ts"
import { addressKey, clientKey } from "./address.ts"
import { Answers, type Stamp } from "./answers.ts"
import { LoopGate } from "./loopGate.ts"
import type { ServerSettings } from "./options.ts"
import { type FieldReader, itemsOf, type QuotaItem } from "./quotaFields.ts"
import { type Refusal, tooLate } from "./responses.ts"
import { type Allowance, type Connection, Visit } from "./visit.ts"

export interface Incoming {
  readonly request: unknown
  readonly peer: string | undefined
  readonly header: HeaderReader
  readonly visit: Visit
  /** The client's address, as a framework has worked it out. */
  readonly address?: string | undefined
  /** The fields that other limiters have set so far. */
  readonly existing?: FieldReader | undefined
}

/** The handler's response, or the refusal. */
type Decided = Result.Result<unknown, Refusal>

/** How far a request has come. */
interface Progress {
  items: ReadonlyArray<QuotaItem>
  isLetIn: boolean
}

const LOOP_DELAY_MS = 1000
/** A caller who names no deadline counts as allowing this long. With each request, this share of the longest time is kept. */
const MOST_PATIENCE_MS = 60_000
const PATIENCE_KEPT = 0.98
const ABANDON_MS = 10_000
/** A server has no timeout that would bound the wait for the very first answers. */
const COLD_WAIT_MS = 5000

const isFailure = (response: unknown): boolean => {
  const { status, statusCode = status } = response as { readonly status: number; readonly statusCode?: number }
  return statusCode >= 400
}

/** What one of the user's functions has given as a name, such as a header's value. */
const textOf = (option: string, given: unknown): string | undefined => {
  if (given === undefined || given === null) return undefined
  if (Array.isArray(given)) return given.join(", ")
  if (typeof given === "string" || typeof given === "bigint" || Number.isFinite(given)) return String(given as string)
  throw invalid(option, given, "a string or a number")
}

const withDefaults = (rateLimit: ServerSettings["rateLimit"] = false): NonNullable<ServerSettings["rateLimit"]> => {
  if (typeof rateLimit === "boolean") return rateLimit
  const { count, overflow = "share", when, whenResult } = rateLimit
  return { ...rateLimit, overflow, ...(count === "failures" && !when && !whenResult && { whenResult: isFailure }) }
}

/** Decides on incoming requests, for all three kinds of server. */
export class Admission {
  readonly stack: Stack
  readonly isAdaptive: boolean
  /** Whether it tells callers not to retry a 5xx that is hopeless. */
  readonly marks: boolean
  /** The responses that have been through it. */
  readonly seen = new WeakSet<object>()
  private readonly visits = /* @__PURE__ */ slot<object, Visit>()
  /** The longest time that a caller has lately allowed. */
  private patience = 0
  private readonly given: ServerSettings
  private readonly gate: LoopGate | undefined
  /** Ends the waits for handlers whose clients have left. Undefined once it is closed. */
  private lingering: Set<() => void> | undefined = new Set()
  private readonly answers: Answers

  constructor(given: ServerSettings) {
    const { bulkhead = false, maxEventLoopDelay: chosen, name = "server", rateLimit } = given
    this.marks = Boolean(given.timeout || given.trust)
    if (!bulkhead && !rateLimit && !chosen && !this.marks)
      throw invalid("rateLimit", undefined, "a rateLimit, a bulkhead or both")
    if (chosen && ON_WORKERS)
      throw invalid("maxEventLoopDelay", chosen, "none on Workers, whose clock stands still while code runs")
    if (given.headers && !rateLimit) throw invalid("headers", given.headers, "a rateLimit to tell of")
    if (given.tenant && !bulkhead) throw invalid("tenant", given.tenant, "a bulkhead to share")
    this.given = given
    this.answers = new Answers(given)
    this.stack = new Stack({ name, rateLimit: withDefaults(rateLimit), bulkhead })
    const permits = this.stack.engine(bulkheadStage)
    if (permits !== undefined) permits.coldWait = COLD_WAIT_MS
    this.isAdaptive = permits?.settings.concurrency === "adaptive"
    const delay = chosen ?? (this.isAdaptive && !ON_WORKERS && LOOP_DELAY_MS)
    this.gate =
      delay === false || delay === Infinity
        ? undefined
        : new LoopGate(name, delay, chosen !== undefined, (env) => permits?.local.strained("", env))
  }

  /** Starts to keep track of a request, which `admit` must then be given. */
  visit(request: object, connection: Connection): Visit {
    const visit = new Visit(this.stack.name, connection)
    this.visits.set(request, visit)
    return visit
  }

  readonly signalOf = (request: unknown): AbortSignal => {
    const visit = Object(request) === request ? this.visits.get(request as object) : undefined
    if (visit === undefined) throw invalid("signalOf", typeof request, "the very request that this limiter was given")
    return visit.signal
  }

  /** Runs `handler`, unless the request is refused. The handler's own errors pass through. */
  admit(incoming: Incoming, handler: (stamp: Stamp) => AnyEffect): Effect.Effect<Decided, unknown, unknown> {
    const { request, visit } = incoming
    const own = this.given.timeout || Infinity
    const progress: Progress = { items: [], isLetIn: false }
    const handled = Effect.withFiber((fiber) => {
      // After a stall, a permit may come before the deadline's timer has fired.
      if (visit.isLate)
        return Effect.andThen(
          Effect.sync(() => visit.expire()),
          Effect.interrupt
        )
      progress.isLetIn = true
      return handler(this.answers.stampFor(request, progress.items, fiber))
    })
    const decided = (self: AnyEffect): AnyEffect =>
      Effect.matchEffect(self, {
        onSuccess: (response) => Effect.succeed(Result.succeed(response)),
        onFailure: (error) =>
          progress.isLetIn || !isRejection(error)
            ? Effect.fail(error)
            : Effect.map(this.answers.refusal(error as Refusal["error"], progress.items, incoming), Result.fail)
      })
    const limited = (header: HeaderReader | undefined): AnyEffect =>
      Effect.withFiber((fiber) => {
        const [hub, { stack }] = [hubOf(fiber), this]
        const run = (): AnyEffect => this.limited(incoming, this.shedding(incoming, header, handled), progress)
        return hub === undefined
          ? run()
          : observe(Effect.withFiber(run), fiber, hub, { name: stack.name, source: stack }, {})
      })
    const late = Effect.sync(() => Result.fail(tooLate()))
    const within = (self: AnyEffect, allowance: Allowance): AnyEffect =>
      Effect.withFiber((fiber) => visit.run(decided(self), fiber, allowance, late))
    const trusted = (trusts: unknown): AnyEffect => {
      const header = trusts === true ? incoming.header : undefined
      const callers = header === undefined ? Infinity : timeLeftIn(header)
      this.patience = Math.max(Math.min(callers, MOST_PATIENCE_MS), PATIENCE_KEPT * this.patience)
      return within(limited(header), { own, callers, usual: Math.min(own, Math.max(callers, this.patience)) })
    }
    return Effect.withFiber((fiber) => {
      visit.arrive(fiber)
      return this.ask("skip", request, (skips) =>
        skips
          ? within(handled, { own: Infinity, callers: Infinity, usual: Infinity })
          : this.ask("trust", request, trusted)
      )
    }) as Effect.Effect<Decided, unknown, unknown>
  }

  /** Whether a response with this status must say "do not retry". */
  forbidsRetry(visit: Visit, status: number): boolean {
    return this.marks && status >= 500 && visit.isHopeless
  }

  /** Waits for a handler whose client has left or whose deadline has passed, so that it keeps its permit. `watch` calls back when it has ended. */
  linger(watch: (ended: () => void) => void): Effect.Effect<void> {
    return Effect.withFiber((fiber) =>
      Effect.callback((resume) => {
        const { lingering } = this
        if (lingering === undefined || this.stack.engine(bulkheadStage) === undefined) return resume(Effect.void)
        const done = (): void => {
          cancel()
          if (lingering.delete(done)) resume(Effect.void)
        }
        const cancel = backgroundTimer(fiber, this.given.abandonAfter ?? ABANDON_MS, done)
        lingering.add(done)
        watch(done)
      })
    )
  }

  close(): void {
    const { lingering = [] } = this
    this.lingering = undefined
    for (const done of lingering) done()
    this.gate?.close()
  }

  /** Goes on with what one of the user's functions makes of the request, or with the option itself if it is no function. */
  private ask(
    name: "skip" | "trust" | "key" | "cost" | "priority" | "tenant",
    request: unknown,
    next: (answer: unknown) => AnyEffect
  ): AnyEffect {
    const own = this.given[name]
    return Effect.suspend(() => (typeof own === "function" ? Effect.flatMap(toEffect(own(request)), next) : next(own)))
  }

  private limited(incoming: Incoming, self: AnyEffect, progress: Progress): AnyEffect {
    const { stack } = this
    const limiter = stack.engine(rateLimitStage)
    if (limiter === undefined) return self
    const onReply = (reply: QuotaReply): void =>
      void (progress.items = itemsOf(stack.name, limiter.settings.limits, reply))
    return this.ask("key", incoming.request, (chosen) =>
      this.ask("cost", incoming.request, (charged) => {
        const call = {
          ...(stack.spec.rateLimit as object),
          ...(this.given.cost && { cost: callCost.read(charged, "cost") }),
          key: this.keyOf(chosen, incoming),
          wasLetIn: () => progress.isLetIn,
          onReply
        }
        return Effect.withFiber((fiber) => limiter.tracked(fiber).enter(self, call, fiber))
      })
    )
  }

  /** `header` is given if the caller is trusted. */
  private shedding({ request, visit }: Incoming, header: HeaderReader | undefined, self: AnyEffect): AnyEffect {
    const { gate, stack } = this
    const permits = stack.engine(bulkheadStage)
    return this.ask("priority", request, (chosen) =>
      this.ask("tenant", request, (named) => {
        const usual: { readonly priority?: Priority } = stack.spec.bulkhead as object
        const given = chosen === undefined ? header && priorityIn(header) : priority.read(chosen, "priority")
        visit.caller.priority = given ?? usual.priority ?? "normal"
        const call = {
          ...usual,
          priority: visit.caller.priority,
          tenant: textOf("tenant", named),
          loadSignal: visit.loadSignal
        }
        const held =
          permits === undefined ? self : Effect.withFiber((fiber) => permits.tracked(fiber).enter(self, call, fiber))
        return gate === undefined ? held : Effect.withFiber((fiber) => gate.protect(held, call, fiber))
      })
    )
  }

  private keyOf(chosen: unknown, { address, header, peer }: Incoming): string {
    const { trustProxy } = this.given
    const key = textOf("key", chosen)
    if (key === undefined)
      return `@${trustProxy === undefined && address ? addressKey(address) : clientKey(peer, header("x-forwarded-for"), trustProxy ?? 0)}`
    // A key that is taken from a header could otherwise name another client's address.
    return key.replace(/^[@\\]/, "\\$&")
  }
}
