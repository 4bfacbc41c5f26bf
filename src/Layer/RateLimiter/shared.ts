import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type { RateLimitError, StoreError } from "../../Errors.ts"
import { type Frame, frameOf } from "../../internal/call/frame.ts"
import { type Env, envOf } from "../../internal/platform/env.ts"
import { spawn } from "../../internal/platform/fibers.ts"
import { nowOf } from "../../internal/time/time.ts"
import type { QuotaCall, QuotaReply, QuotaTurnReply, Turn } from "../../Store/index.ts"
import { costIn, type Limits } from "../../Store/quotas/meters.ts"
import type { StoreAnswer, KeyLine, WaitRefusal, Ticket } from "../../Store/waiting/keyLine.ts"
import { aheadFor } from "../../Store/waiting/line.ts"
import { adjustIn, takeTurnIn } from "../../Store/waiting/turns.ts"
import type { StoreRequest, StoreWaiters } from "../../Store/waiting/waiters.ts"
import type { Engine } from "../engine.ts"
import type { Adjust } from "./account.ts"
import type { QuotaClaim } from "./claim.ts"
import type { Settings } from "./options.ts"
import { isTooHigh } from "./rules.ts"

export type QuotaWaiters = StoreWaiters<RateLimitError, SharedTake>

interface SharedLimiter extends Engine<Settings, never, unknown> {
  readonly storeWaiters: QuotaWaiters
  heard(key: string, reply: QuotaReply, limits: Limits, now: number): void
}

/** A process that waits for another to take its turn asks this often. */
const LEAST_GAP_MS = 5
/** A store that decides on many calls in one operation is asked for at least this many. */
const LEAST_BATCH = 64

/** Telling the store of a late start costs two round trips. */
const LATE_MS = 10

const alone = (costs: ReadonlyArray<number>): Turn<QuotaCall> => ({
  place: undefined,
  calls: [{ costs, patienceMs: 0 }],
  lagMs: 0
})

/** One call's attempts to spend from a quota in the store. */
export class SharedTake implements StoreRequest<RateLimitError, SharedTake> {
  readonly key: string
  readonly lane: number
  readonly exact = true
  readonly queue: number
  readonly maxWait: number
  private readonly owner: SharedLimiter
  private readonly claim: QuotaClaim
  private readonly onReply: ((reply: QuotaReply) => void) | undefined
  private paused = false
  private waitsIn: Frame | undefined = undefined

  constructor(owner: SharedLimiter, claim: QuotaClaim, onReply: ((reply: QuotaReply) => void) | undefined) {
    this.key = claim.key
    this.lane = claim.rank
    this.queue = owner.settings.queue
    this.maxWait = owner.settings.maxWait
    this.owner = owner
    this.claim = claim
    this.onReply = onReply
  }

  get size(): string {
    return String(this.claim.cost)
  }

  /** The request outlives an interruption, so that what it took can be given back. `stopWaiting` must follow. */
  ask(sentAt: number): Effect.Effect<number, StoreError> {
    return Effect.callback((resume) => {
      const { key, owner } = this
      const { cost, fiber } = this.claim
      const { access, name, settings } = owner
      const { limits } = settings
      const env = envOf(fiber.context)
      const onLate = (reply: QuotaReply): void => (reply.waitMs === 0 ? this.spent(env, limits, reply.now) : undefined)
      const store = access.storeOf(env)
      const take =
        typeof cost === "number"
          ? store.quota({ name, key }, limits, { _tag: "Take", cost, onLate })
          : takeTurnIn(store, { name, key }, limits, alone(cost), onLate)
      this.waitsIn = frameOf(fiber)
      this.waitsIn.beginWait(sentAt)
      spawn(fiber.context, take).addObserver((exit) => {
        const now = nowOf(env)
        if (Exit.isSuccess(exit)) {
          owner.heard(key, exit.value, limits, now)
          onLate(exit.value)
          this.hear(exit.value)
        }
        if (this.waitsIn === undefined) return access.noteExit(env, exit)
        this.stopWaiting(now)
        const answer = Exit.isSuccess(exit) ? Exit.succeed(exit.value.waitMs) : Exit.failCause(exit.cause)
        const isNews = Exit.isFailure(exit) || access.failure !== undefined
        // Listeners hear of the store in this call's own async context.
        resume(isNews ? Effect.withFiber(() => access.noteExit(fiber, exit) ?? answer) : answer)
      })
    })
  }

  /** Ends the wait for the answer to `ask`, if that is still going on. */
  stopWaiting(now?: number): void {
    this.waitsIn?.endWait(now ?? nowOf(this.claim.fiber))
    this.waitsIn = undefined
  }

  askTurn(line: KeyLine<SharedTake>, env: Env): Effect.Effect<StoreAnswer, StoreError> {
    const { key, owner } = this
    const { limits } = owner.settings
    const books = owner.access.storeOf(env).takeTurn !== undefined
    const first = line.queue.toArray(Math.max(line.batch, books ? LEAST_BATCH : 1))
    for (const ticket of first) {
      ticket.request.claim.follow(limits)
      if (isTooHigh(limits, ticket.request.claim.cost)) line.refuse(ticket, "too-large")
    }
    const tickets = first.filter(({ outcome }) => outcome === undefined)
    if (tickets.length === 0)
      return Effect.succeed({ decided: first.length, askInMs: 0, turnInMs: 0, hasPlace: line.hasPlace })

    line.hold(tickets)
    const [{ lagMs, place }, sentAt] = [line, nowOf(env)]
    const calls = tickets.map(({ frame, giveUpAt, request }) => ({
      costs: limits.map((_, index) => costIn(request.claim.cost, index)),
      patienceMs: Math.max(0, Math.min(giveUpAt, frame.deadline - lagMs) - sentAt)
    }))
    const charge = ({ starts }: QuotaTurnReply): void =>
      starts.forEach((at, index) => at !== null && tickets[index]!.request.spent(env, limits, at))
    const asked = owner.access.use(env, (store) =>
      takeTurnIn(store, { name: owner.name, key }, limits, { place, calls, lagMs }, charge)
    )
    return Effect.map(asked, (reply) => {
      const { starts, waitMs } = reply
      owner.heard(key, reply, limits, nowOf(env))
      charge(reply)
      tickets.forEach((ticket, index) => ticket.request.decided(line, ticket, reply, starts[index], env))
      const early = books && reply.pausedForMs === 0 ? aheadFor(lagMs) / 2 : 0
      const askInMs = waitMs === 0 ? 0 : Math.max(books ? LEAST_GAP_MS : 0, waitMs - early)
      const size = tickets[starts.length]?.request.size
      return { decided: starts.length, askInMs, turnInMs: waitMs, hasPlace: books && waitMs > 0, size }
    })
  }

  leave({ place }: KeyLine<SharedTake>, env: Env): void {
    const { access, name, settings } = this.owner
    const turn = { place, calls: [], lagMs: 0 }
    access.start(env, (store) => takeTurnIn(store, { name, key: this.key }, settings.limits, turn))
  }

  unbook(): void {
    this.claim.charge.undo()
  }

  refuse(reason: WaitRefusal, wait: number | undefined): Effect.Effect<never, RateLimitError> {
    const other = reason === "too-large" ? "cost-too-high" : this.paused ? "paused" : "limit"
    const own = reason === "deadline" || reason === "queue-full" ? reason : reason === "shed" ? "queue-full" : other
    return this.owner.refuse(this.claim.fiber, "RateLimitError", this.key, own, wait)
  }

  waited(millis: number): void {
    this.owner.waited(this.claim.fiber, this.key, millis)
  }

  decided(
    line: KeyLine<SharedTake>,
    ticket: Ticket<SharedTake>,
    reply: QuotaReply,
    start: number | null | undefined,
    env: Env
  ): void {
    this.hear(reply)
    if (start === null)
      line.refuse(ticket, ticket.frame.deadline < ticket.giveUpAt ? "deadline" : "max-wait", reply.waitMs)
    if (start === null || start === undefined) return
    const at = nowOf(env) + start - reply.now
    if (this.owner.access.storeOf(env).adjust !== undefined) this.claim.lateAt = at + LATE_MS
    line.serve(ticket, at)
  }

  private hear(reply: QuotaReply): void {
    this.onReply?.(reply)
    this.paused = reply.pausedForMs > 0
  }

  private spent(env: Env, limits: Limits, takenAt: number): void {
    const { key, owner } = this
    const adjust: Adjust = (changes, at, spentAt) => {
      const each = limits.map((_, index) => costIn(changes, index))
      owner.access
        .start(env, (store) => adjustIn(store, { name: owner.name, key }, limits, each, at))
        .addObserver((exit) => {
          const reply = Exit.isSuccess(exit) ? exit.value : undefined
          if (reply !== undefined) owner.heard(key, reply, limits, nowOf(env))
          if (reply?.waitMs === 0) spentAt?.(reply.starts?.[0] ?? reply.now)
          owner.storeWaiters.wakeFirst(key)
        })
    }
    this.claim.charge.spentIn(adjust, takenAt)
  }
}
