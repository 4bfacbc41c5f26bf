/** The calls of this process that wait for one key in a store. */
import type * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import type { StoreError } from "../../Errors.ts"
import type { AnyFiber } from "../../internal/platform/env.ts"
import { newHolder } from "../../internal/time/random.ts"
import { type Wanted, watchForDeadlock } from "../../internal/call/deadlocks.ts"
import { hurry, NESTED_LANE, Waiter } from "../../internal/call/waiter.ts"
import { FairQueue } from "../../internal/collections/fairQueue.ts"
import type { Timer } from "../../internal/time/timers.ts"
import type { Patience } from "./rules.ts"

export type WaitRefusal = "max-wait" | "deadline" | "queue-full" | "shed" | "nested" | "too-large"

type WaitEnd =
  | { readonly _tag: "Served"; readonly at: number }
  | { readonly _tag: "Refused"; readonly reason: WaitRefusal; readonly wait: number | undefined }
  | { readonly _tag: "Failed"; readonly cause: Cause.Cause<StoreError> }

export class Ticket<R> extends Waiter<never> implements Patience {
  readonly request: R
  readonly startedAt: number
  readonly giveUpAt: number
  readonly exact: boolean
  /** Set once it has joined. */
  line: KeyLine<R> | undefined = undefined
  timer: Timer | undefined = undefined
  /** Set as it leaves the line. */
  outcome: WaitEnd | undefined = undefined
  /** While the store decides on this very call, it does not give up. */
  isAsked = false
  /** Set once it has asked at the last moment of its wait. */
  hasAsked = false

  constructor(fiber: AnyFiber, request: R, startedAt: number, giveUpAt: number, exact: boolean) {
    super(fiber)
    this.request = request
    this.startedAt = startedAt
    this.giveUpAt = giveUpAt
    this.exact = exact
  }

  get deadline(): number {
    return this.frame.deadline
  }
}

/** What a round leaves for the calls that it did not decide. Times are from now. */
export interface StoreAnswer {
  /** How many it decided. */
  readonly decided: number
  readonly askInMs: number
  readonly turnInMs: number
  /** Whether the process now has a place in the store's line. */
  readonly hasPlace: boolean
  /** The `size` of the call that the times are for, if not the asker's. */
  readonly size?: string | undefined
}

const FIRST_BATCH = 32
const LARGEST_BATCH = 1000
/** A round trip that a stall made long is not believed at once. */
const LAG_MEMORY = 4

export class KeyLine<R> {
  readonly queue = new FairQueue<Ticket<R>>(NESTED_LANE)
  /** Names this line in the store's line of processes. */
  readonly place = newHolder()
  hasPlace = false
  /** The round trip to the store. */
  lagMs: number
  /** How many calls the next round should ask for. */
  batch = FIRST_BATCH
  askAt = -Infinity
  turnAt = -Infinity
  askedFor: string | undefined
  /** The call whose round is under way. */
  asker: Ticket<R> | undefined
  eagerSince: number | undefined
  /** The other processes in the store's line, and the longest of their lags. */
  rivals = 1
  rivalLagMs = 0
  /** How many of them are ahead of this one, if the store says, and when that last changed. */
  ahead: number | undefined
  movedAt = -Infinity
  private asked: ReadonlyArray<Ticket<R>> = []
  private asksAgain = false
  private readonly onRemove: () => void

  constructor(lagMs: number, onRemove: () => void) {
    this.lagMs = lagMs
    this.onRemove = onRemove
  }

  asking(asker: Ticket<R>, size: string): void {
    this.asker = asker
    this.askedFor = size
    this.asksAgain = false
  }

  /** Keeps these calls from giving up until the answer. */
  hold(tickets: ReadonlyArray<Ticket<R>>): void {
    this.asked = tickets
    for (const ticket of tickets) ticket.isAsked = true
  }

  timed(roundTrip: number): void {
    this.lagMs += (roundTrip - this.lagMs) / LAG_MEMORY
  }

  /** Without an answer, the next call asks at once. */
  answered(answer: StoreAnswer | undefined, now: number): void {
    const waiting = [this.asker!, ...this.asked]
    this.asker = undefined
    this.asked = []
    const isStale = answer === undefined || this.asksAgain
    this.askAt = isStale ? now : now + answer.askInMs
    this.turnAt = isStale ? now : now + answer.turnInMs
    this.askedFor = answer?.size ?? this.askedFor
    this.hasPlace = answer?.hasPlace ?? false
    this.batch = Math.min(LARGEST_BATCH, Math.max(1, 2 * (answer?.decided ?? 0)))
    for (const ticket of waiting) {
      ticket.isAsked = false
      if (ticket.lane >= 0) ticket.wake(Effect.void)
    }
    this.queue.first()?.wake(Effect.void)
  }

  askSoon(): void {
    this.asksAgain = true
    this.askAt = this.turnAt = -Infinity
    if (this.asker === undefined) this.queue.first()?.wake(Effect.void)
  }

  watchForDeadlock(ticket: Ticket<R>, held: Omit<Wanted, "giveUp">): void {
    ticket.nesting = watchForDeadlock(ticket.fiber, {
      ...held,
      hurry: () => hurry(this.queue, ticket) && this.askSoon(),
      giveUp: () => this.refuse(ticket, "nested")
    })
  }

  /** Looks for a deadlock again, after the limit or the number of holders has fallen. */
  recheck(): void {
    this.queue.oldestIn(NESTED_LANE)?.nesting?.recheck()
  }

  /** Lets a call start `at` that time. False if it has left. */
  serve(ticket: Ticket<R>, at: number): boolean {
    return this.end(ticket, { _tag: "Served", at })
  }

  refuse(ticket: Ticket<R>, reason: WaitRefusal, wait?: number): void {
    this.end(ticket, { _tag: "Refused", reason, wait })
  }

  /** Fails the calls that the round was for. */
  fail(cause: Cause.Cause<StoreError>): void {
    for (const ticket of [this.asker!, ...this.asked]) this.end(ticket, { _tag: "Failed", cause })
  }

  /** False if it was not in the line. */
  remove(ticket: Ticket<R>, isServed: boolean = false): boolean {
    const wasFirst = this.queue.first() === ticket
    if (!this.queue.remove(ticket, isServed)) return false
    ticket.nesting?.cancel()
    this.onRemove()
    if (wasFirst && this.asker === undefined) this.queue.first()?.wake(Effect.void)
    return true
  }

  private end(ticket: Ticket<R>, outcome: WaitEnd): boolean {
    if (!this.remove(ticket, outcome._tag === "Served")) return false
    ticket.outcome = outcome
    ticket.wake(Effect.void)
    return true
  }
}
