import type * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type { BulkheadFullError } from "../../../Errors.ts"
import { retryAfterOf } from "../../../internal/options/duration.ts"
import type { Env } from "../../../internal/platform/env.ts"
import { outerFrame, shortestTimeout } from "../../../internal/call/frame.ts"
import { measured, ranIn } from "../../../internal/call/measured.ts"
import { errorOf, type Judge, STREAM_ENDED, verdictOf } from "../../../internal/call/outcome.ts"
import { priorities } from "../../../internal/options/priority.ts"
import { randomOf } from "../../../internal/time/random.ts"
import { EPSILON, nowOf, wallOf } from "../../../internal/time/time.ts"
import type { Cancellable } from "../../../internal/time/timers.ts"
import { Waiter } from "../../../internal/call/waiter.ts"
import { FairQueue, type Tenanted } from "../../../internal/collections/fairQueue.ts"
import type { Settings } from "../options.ts"
import { loadSignalOf } from "../rules.ts"
import type { LoadSignal } from "./estimates.ts"
import { AdaptiveLimit, type Sent } from "./limit.ts"
import { TryFrame } from "./tryFrame.ts"

/** A quiet tenant holds no more than this share of the limit. */
const QUIET_SHARE = 1 / 32

/** A change of latency alone hardly ever makes this many wait. */
const NOISY_QUEUE = 16

/** What a pacer needs of its partition. */
export interface Paced<W extends Tenanted> {
  readonly queue: FairQueue<W>
  readonly running: number
  serve(env: Env): void
  admit(waiter: W): void
  shed(waiter: W, reason: "max-wait", now: number): void
}

/** A server's own reading of a request that has run `ran` ms. Undefined leaves the reading to the outcome. */
export type OwnSignal = (ran: number, latency: number) => LoadSignal | "none" | undefined

interface Tuning {
  readonly settings: Settings
  readonly coldWait: number
}

export interface PacedWaiter extends Waiter<BulkheadFullError> {
  readonly rank: number
  readonly weight: number
  readonly queuedAt: number
  sample: { readonly limit: AdaptiveLimit; readonly sent: Sent } | undefined
}

/** Runs one partition's queue under an adaptive limit. It has the clock and the timer, and the limit decides. */
export class Pacer {
  readonly adaptive: AdaptiveLimit
  /** When a call last ended. */
  sampledAt = -Infinity
  private readonly partition: Paced<PacedWaiter>
  private readonly engine: Tuning
  /** Fires when time alone would start or shed a waiter. It belongs to one of the waiters. */
  private alarm: { readonly owner: PacedWaiter; readonly at: number; readonly timer: Cancellable } | undefined

  /** The sum of the limits of all keys, and this key's part in it. Undefined once it is retired. */
  private limits: { sum: number } | undefined
  private counted = 0
  /** The waiter that is being admitted, if its tenant is quiet. */
  private quiet: PacedWaiter | undefined

  constructor(partition: Paced<PacedWaiter>, engine: Tuning, limits: { sum: number }) {
    this.partition = partition
    this.engine = engine
    this.adaptive = new AdaptiveLimit(engine.settings)
    this.limits = limits
    this.recount()
  }

  reconfigured(): void {
    this.adaptive.setBounds(this.engine.settings)
    this.recount()
  }

  /** Called when its partition no longer uses it. */
  retire(): void {
    this.recount(0)
    this.limits = undefined
    this.releaseAlarm()
  }

  isOpen(env: Env, weight: number): boolean {
    const now = nowOf(env)
    return this.partition.queue.size === 0 && this.opensAt(now, weight) <= now + EPSILON
  }

  /** Sheds the waiters that have waited too long, and starts those that there is room for. */
  serve(env: Env): void {
    const { adaptive, partition } = this
    const { queue } = partition
    const now = nowOf(env)
    let longestWait = 0
    for (let lane = 0; lane <= priorities.length; lane++)
      longestWait = Math.max(longestWait, now - (queue.oldestIn(lane)?.queuedAt ?? now))
    adaptive.advance({
      now,
      wall: wallOf(env),
      running: partition.running,
      queued: queue.size,
      hasNoisyTenant: queue.holders > 1 && queue.size > NOISY_QUEUE,
      longestWait,
      random: () => randomOf(env)
    })
    this.recount()
    if (queue.size === 0) return

    for (let lane = 0; lane <= priorities.length; lane++) {
      for (let due; (due = this.nextToExpire(lane, now)) && due.at <= now + EPSILON;)
        partition.shed(due.waiter, "max-wait", now)
    }
    while (queue.size > 0) {
      const next = this.nextIn(now)
      const isQuiet = this.isQuiet(next)
      if (this.opensAt(now, next.weight, isQuiet) > now + EPSILON) return
      this.quiet = isQuiet ? next : undefined
      partition.admit(next)
      this.quiet = undefined
    }
  }

  start(waiter: PacedWaiter): void {
    const { adaptive, partition } = this
    const sent = adaptive.start(nowOf(waiter.fiber), partition.running, waiter.tenant, waiter === this.quiet)
    waiter.sample = { limit: adaptive, sent }
  }

  /** A waiter whose caller left after a long wait was shed in effect, by a deadline that we cannot see. */
  gaveUp({ fiber, queuedAt, rank }: PacedWaiter, waitedUntil: number = nowOf(fiber)): void {
    const { latency } = this.adaptive
    if (latency > 0 && waitedUntil - queuedAt > latency) this.adaptive.shed(nowOf(fiber), rank)
  }

  /** Runs a call that has its permit, and tells the limit how it went. */
  measure<A, E, R>(
    self: Effect.Effect<A, E, R>,
    judge: Judge & { readonly loadSignal?: OwnSignal },
    waiter: PacedWaiter
  ): Effect.Effect<A, E, R> {
    const { adaptive } = this
    const { fiber } = waiter
    const guess = (timeout: number): void => {
      if (adaptive.latency === 0) adaptive.timeout = timeout
    }
    const frame = new TryFrame(outerFrame(fiber), guess)
    guess(Math.min(adaptive.timeout, shortestTimeout(frame)))
    const end = (exit: Exit.Exit<A, E>, ran: number, now: number): void => {
      const isRefusal = Exit.isSuccess(exit) || judge.when !== undefined || retryAfterOf(errorOf(exit)) !== undefined
      const own = judge.loadSignal?.(ran, adaptive.latency)
      const signal = own === "none" ? undefined : (own ?? loadSignalOf(verdictOf(exit, judge, fiber, ran), isRefusal))
      if (waiter.sample?.limit !== adaptive) return
      const { sent } = waiter.sample
      waiter.sample = undefined
      // A try that a step's timeout has cut short says nothing of how long a whole try may take.
      if (signal === "served" || (signal !== undefined && !adaptive.hasServed))
        adaptive.timeout = frame.timeoutAfter(ran)
      if ((own ?? signal) === undefined && Exit.hasInterrupts(exit)) {
        this.gaveUp(waiter, sent.at)
        adaptive.abandon(sent, now, now - Math.min(waiter.queuedAt, sent.at))
      } else adaptive.end(sent, now, signal, ran)
      this.sampledAt = now
      this.recount()
    }
    const start = frame.stream && nowOf(fiber)
    if (start !== undefined) {
      frame.stream!.atFirstItem(frame, () => {
        const now = nowOf(fiber)
        end(Exit.succeed(STREAM_ENDED as A), ranIn(frame, start, now), now)
        this.partition.serve(fiber)
      })
    }
    return measured(fiber, self, end, frame)
  }

  setAlarm(env: Env): void {
    const { queue } = this.partition
    if (queue.size === 0) return
    const now = nowOf(env)
    const next = this.nextIn(now)
    let at = this.opensAt(now, next.weight, this.isQuiet(next))
    for (let lane = 0; lane <= priorities.length; lane++)
      at = Math.min(at, this.nextToExpire(lane, now)?.at ?? Infinity)
    if (at >= (this.alarm?.at ?? Infinity)) return
    this.alarm?.timer.cancel()
    // The last to be served is likely to stay longest.
    const owner = queue.last()!
    const timer = owner.setTimer(at, () => {
      this.alarm = undefined
      this.partition.serve(owner.fiber)
    })
    this.alarm = { owner, at, timer }
  }

  /** Called as a waiter leaves the queue. `setAlarm` must follow. */
  releaseAlarm(waiter?: PacedWaiter): void {
    if (waiter !== undefined && this.alarm?.owner !== waiter) return
    this.alarm?.timer.cancel()
    this.alarm = undefined
  }

  private recount(limit: number = this.adaptive.limit): void {
    if (this.limits !== undefined) this.limits.sum += limit - this.counted
    this.counted = limit
  }

  /** In a standing queue the oldest has little time left, and its caller may have given up. */
  private nextIn(now: number): PacedWaiter {
    const { queue } = this.partition
    const oldest = queue.first()!
    const newestFirst =
      this.engine.settings.queue === undefined && this.adaptive.isStanding(now, oldest.lane, now - oldest.queuedAt)
    return newestFirst ? queue.newestBeside(oldest) : oldest
  }

  /** A call that is heavier than the limit runs alone. */
  private opensAt(now: number, weight: number, isQuiet: boolean = false): number {
    return this.adaptive.opensAt(now, this.partition.running + Math.min(weight, this.adaptive.limit) - 1, isQuiet)
  }

  private isQuiet(waiter: PacedWaiter): boolean {
    const { queue } = this.partition
    return queue.hasShortLine(waiter) && queue.heldBy(waiter.tenant) <= 1 + QUIET_SHARE * this.adaptive.limit
  }

  /**
   * The lane's waiter that is shed first. A standing queue shortens only the wait of the tenant with the longest line.
   * With a `queue` or a `maxWait` of the user's, those decide instead.
   */
  private nextToExpire(lane: number, now: number): { readonly waiter: PacedWaiter; readonly at: number } | undefined {
    const { adaptive, engine } = this
    const { queue } = this.partition
    const oldest = queue.oldestIn(lane)
    if (oldest === undefined || engine.settings.queue !== undefined || engine.settings.maxWait < Infinity)
      return undefined
    const longest = adaptive.latency === 0 ? engine.coldWait : Infinity
    const expiry = (waiter: PacedWaiter, isStanding: boolean): { waiter: PacedWaiter; at: number } => ({
      waiter,
      at:
        waiter.queuedAt +
        Math.min(longest, adaptive.patience(now, isStanding, this.partition.running + queue.size === 1))
    })
    const usual = expiry(oldest, false)
    // A quiet tenant's call is the next to start, and so may wait for a whole timeout.
    if (adaptive.timeout < Infinity && this.isQuiet(oldest))
      usual.at = Math.max(usual.at, oldest.queuedAt + adaptive.timeout)
    const sooner = expiry(queue.oldestOfLongest(lane)!, adaptive.wasShed(now, lane))
    return sooner.at < usual.at ? sooner : usual
  }
}
