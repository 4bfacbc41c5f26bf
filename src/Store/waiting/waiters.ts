import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type { StoreError } from "../../Errors.ts"
import type { Wanted } from "../../internal/call/deadlocks.ts"
import { detached } from "../../internal/call/detached.ts"
import type { AnyFiber, Env } from "../../internal/platform/env.ts"
import { spawn } from "../../internal/platform/fibers.ts"
import { guarded } from "../../internal/call/guarded.ts"
import { EPSILON, nowOf } from "../../internal/time/time.ts"
import { setTimer } from "../../internal/time/timers.ts"
import { ON_WORKERS } from "../../internal/platform/workers.ts"
import { type StoreAnswer, KeyLine, type WaitRefusal, Ticket } from "./keyLine.ts"
import { hopeless, isDue, isOutOfTime } from "./rules.ts"

export interface StoreRequest<E, Self> {
  readonly key: string
  readonly lane: number
  readonly tenant?: string | undefined
  readonly queue: number
  readonly maxWait: number
  /** Asks the store for this call alone. Gives zero once granted, and otherwise how long it would have to wait. */
  ask(now: number): Effect.Effect<number, E | StoreError>
  /** Asks for the first calls of `line`, and serves those that it can. It outlives the call, and runs with `env`. */
  readonly askTurn: (line: KeyLine<Self>, env: Env) => Effect.Effect<StoreAnswer, StoreError>
  /** Gives up the line's place in the store. */
  readonly leave: (line: KeyLine<Self>, env: Env) => void
  /** Gives back a booking whose time has long passed. */
  readonly unbook?: () => void
  /** True if the waits are real, as for a quota, and not polling intervals. A long wait is then refused at once. */
  readonly exact: boolean
  /** What it takes. A wait that the store gave for one call holds for the next only if this is the same. */
  readonly size: string
  /** Set if the calls that are served hold something until they end, so that a wait can be a deadlock. */
  readonly held?: Pick<Wanted, "owner" | "key" | "isHopeless"> | undefined
  readonly permits?: number
  readonly refuse: (reason: WaitRefusal, wait: number | undefined) => Effect.Effect<never, E>
  readonly waited: (millis: number) => void
}

/** After this long of asking at once on each release, one release leaves a gap for processes that keep no place. */
const EAGER_MS = 200

const LATE_MS = 100

/** Calls that wait for something in a store. The first of each key asks for them all, so waiting adds little load. */
export class StoreWaiters<E, R extends StoreRequest<E, R>> {
  /** The waiters of all keys. */
  size = 0
  private readonly lines = new Map<string, KeyLine<R>>()
  private readonly onChange: ((env: Env) => void) | undefined

  /** `onChange` hears of each call that joins or leaves a line. */
  constructor(onChange?: (env: Env) => void) {
    this.onChange = onChange
  }

  lineOf(key: string): KeyLine<R> | undefined {
    return this.lines.get(key)
  }

  waiting(key: string): number {
    return this.lines.get(key)?.queue.size ?? 0
  }

  /**
   * Makes the key's line ask the store now. After a release, give `now`: once in `EAGER_MS` the line then waits for its
   * next poll, so that another process gets a turn.
   */
  wakeFirst(key: string, now?: number): void {
    const line = this.lines.get(key)
    if (line === undefined) return
    if (now !== undefined && now - (line.eagerSince ??= now) > EAGER_MS) line.eagerSince = undefined
    else line.askSoon()
  }

  expelHeavierThan(most: number): void {
    for (const line of this.lines.values())
      for (const ticket of line.queue.toArray()) if (ticket.weight > most) line.refuse(ticket, "too-large")
  }

  wakeAll(): void {
    for (const line of this.lines.values()) {
      line.askSoon()
      line.recheck()
    }
  }

  acquire(fiber: AnyFiber, request: R): Effect.Effect<void, E | StoreError> {
    const start = nowOf(fiber)
    const wait = (firstWait: number | undefined): Effect.Effect<void, E | StoreError> =>
      Effect.flatMap(this.queue(fiber, request, start, firstWait), (lateMs) => {
        // After a stall of this process, its booked calls would start on top of later ones. Each asks again, once.
        if (lateMs <= LATE_MS || request.unbook === undefined) return Effect.void
        request.unbook()
        return Effect.asVoid(this.queue(fiber, request, nowOf(fiber), undefined))
      })
    if (this.lines.has(request.key)) return wait(undefined)
    return Effect.flatMap(request.ask(start), (first) => (first === 0 ? Effect.void : wait(first)))
  }

  /** Gives how late the call starts. */
  private queue(
    fiber: AnyFiber,
    request: R,
    start: number,
    firstWait: number | undefined
  ): Effect.Effect<number, E | StoreError> {
    const { exact, key } = request
    // The trip to the store is not time spent waiting for a quota. If it were, the nearest process would always win.
    const trip = !exact || request.maxWait === 0 ? 0 : (this.lines.get(key)?.lagMs ?? nowOf(fiber) - start)
    const ticket = new Ticket(fiber, request, start, start + request.maxWait + trip, exact)
    ticket.weight = request.permits ?? 1
    ticket.tenant = request.tenant
    return guarded(
      Effect.suspend(() => this.join(ticket, firstWait)),
      () => this.leave(ticket)
    )
  }

  private join(ticket: Ticket<R>, firstWait: number | undefined): Effect.Effect<number, E | StoreError> {
    const { fiber, request } = ticket
    const now = nowOf(fiber)
    const lagMs = firstWait === undefined ? 0 : now - ticket.startedAt
    const line = this.lines.get(request.key) ?? new KeyLine<R>(lagMs, () => this.size--)
    const turnAt = firstWait === undefined ? line.turnAt : now + firstWait
    const refusal = hopeless(ticket, now, turnAt)
    if (refusal !== undefined) return request.refuse(refusal.reason, refusal.wait)
    if (line.queue.size >= request.queue) {
      const last = line.queue.displacedBy(request.lane, request.tenant)
      if (last === undefined) return request.refuse("queue-full", request.exact ? Math.max(0, turnAt - now) : undefined)
      line.refuse(last, "shed")
    }
    this.lines.set(request.key, (ticket.line = line))
    line.queue.push(ticket, request.lane)
    this.size++
    if (request.held !== undefined) line.watchForDeadlock(ticket, request.held)
    this.onChange?.(fiber)
    return this.step(line, ticket)
  }

  /** Runs each time that the call is woken. */
  private step(line: KeyLine<R>, ticket: Ticket<R>): Effect.Effect<number, E | StoreError> {
    const { fiber, outcome, request } = ticket
    const now = nowOf(fiber)
    const sleep = (until: number): Effect.Effect<number, E | StoreError> => {
      ticket.timer = setTimer(fiber, now, until, () => ticket.wake(Effect.void))
      return Effect.flatMap(ticket.wait(), () => this.step(line, ticket))
    }
    ticket.timer?.cancel()
    if (outcome?._tag === "Failed") return Effect.failCause(outcome.cause)
    if (outcome?._tag === "Refused") return request.refuse(outcome.reason, outcome.wait)
    if (outcome !== undefined && outcome.at > now + EPSILON) return sleep(outcome.at)
    if (outcome !== undefined) return Effect.sync(() => (request.waited(now - ticket.startedAt), now - outcome.at))
    if (ticket.isAsked) return sleep(Infinity)
    const isAsker = line.queue.first() === ticket && line.asker === undefined
    if (isAsker && line.askedFor !== request.size) line.askAt = line.turnAt = -Infinity
    const asksNow = isAsker && isDue(ticket, now, line.askAt)
    const refusal = asksNow && !ticket.hasAsked ? undefined : hopeless(ticket, now, line.turnAt)
    if (refusal !== undefined) return request.refuse(refusal.reason, refusal.wait)
    if (!asksNow) return sleep(Math.min(isAsker ? line.askAt : Infinity, ticket.giveUpAt))
    ticket.hasAsked = isOutOfTime(ticket.giveUpAt, now)
    this.askTurn(line, ticket, now)
    return sleep(ticket.isAsked || ticket.hasAsked ? Infinity : ticket.giveUpAt)
  }

  private leave(ticket: Ticket<R>): undefined {
    const { fiber, line, request } = ticket
    ticket.timer?.cancel()
    if (line === undefined) return
    line.remove(ticket)
    // Its request has ended, and the answer may never come.
    if (ON_WORKERS && line.asker === ticket) line.answered(undefined, nowOf(fiber))
    this.closeIfEmpty(line, request, fiber)
    this.onChange?.(fiber)
  }

  private askTurn(line: KeyLine<R>, asker: Ticket<R>, sentAt: number): void {
    const { request } = asker
    const env = detached(asker.fiber)
    line.asking(asker, request.size)
    spawn(env.context, request.askTurn(line, env)).addObserver((exit) => {
      if (line.asker !== asker) return
      const now = nowOf(env)
      if (Exit.isFailure(exit)) line.fail(exit.cause)
      else line.timed(now - sentAt)
      line.answered(Exit.isSuccess(exit) ? exit.value : undefined, now)
      this.closeIfEmpty(line, request, env)
    })
  }

  private closeIfEmpty(line: KeyLine<R>, request: R, env: Env): void {
    if (line.queue.size > 0) return
    if (this.lines.get(request.key) === line) this.lines.delete(request.key)
    if (line.asker !== undefined || !line.hasPlace) return
    line.hasPlace = false
    request.leave(line, detached(env))
  }
}
