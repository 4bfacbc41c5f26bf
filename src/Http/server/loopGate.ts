/**
 * Handlers that block the event loop run one at a time, so no bulkhead sees them pile up. The requests wait in the kernel
 * instead, where nobody can time them. So once the loop has been busy for a while, requests are parked here. That lets
 * the loop take in all that wait, and they go on a few in each of its turns, or are shed for their real wait.
 *
 * It measures the real loop, and so reads real time and not `Clock`.
 */
import * as Effect from "effect/Effect"
import type { BulkheadFullError } from "../../Errors.ts"
import { Waiter } from "../../internal/call/waiter.ts"
import { WaitQueue } from "../../internal/collections/waitQueue.ts"
import { priorities, type Priority, rankOf } from "../../internal/options/priority.ts"
import type { AnyFiber, Env } from "../../internal/platform/env.ts"
import { timersAreFake } from "../../internal/time/liveTime.ts"
import { nextTurn } from "../../internal/time/unref.ts"
import { Engine } from "../../Layer/engine.ts"
import { LoopLag } from "./loopLag.ts"

/** Requests are parked once the loop has been busy for this long, or half the limit if that is less. */
const BUSY_MS = 50
/** Nothing waits in the kernel after this many turns in a row without a request. */
const QUIET_TURNS = 3
/** While requests keep coming in, the parked ones still get a turn this often. */
const INTAKE_MS = 20
/** As many go on in one turn as take about this long. */
const SLICE_MS = 10
const LARGEST_BATCH = 64
/** Handlers that compute after a wait get past the gate. A loop this late tells an adaptive limit to hold them back. */
const STRAIN_MS = 100
const MOST_PARKED = 10_000

class Parked extends Waiter<BulkheadFullError> {
  since = 0
}

export class LoopGate extends Engine<
  { readonly limit: number },
  { readonly priority?: Priority | undefined },
  BulkheadFullError
> {
  private readonly queue = new WaitQueue<Parked>()
  private readonly lag: LoopLag | undefined
  private readonly countsAllLag: boolean
  private readonly onStrain: (env: Env) => void
  /** Undefined while the loop is idle, and its turns are not followed. */
  private busySince: number | undefined
  private turnAt = 0
  private quietTurns = 0
  private arrivals = 0
  /** How many went on in the last turn, and when any last had their turn. */
  private released = 0
  private servedAt = 0
  private batch = 1

  /** With `countsAllLag`, a loop that other work holds up sheds too. A process that was frozen looks just the same. */
  constructor(name: string, limit: number, countsAllLag: boolean, onStrain: (env: Env) => void) {
    super("bulkhead", name, { limit }, undefined)
    this.lag = timersAreFake() ? undefined : new LoopLag(limit)
    this.countsAllLag = countsAllLag
    this.onStrain = onStrain
  }

  report(): object {
    return { queued: this.queue.size }
  }

  override close(): void {
    this.lag?.close()
  }

  protect<A, E, R>(
    self: Effect.Effect<A, E, R>,
    { priority }: { readonly priority?: Priority | undefined },
    fiber: AnyFiber
  ): Effect.Effect<A, E | BulkheadFullError, R> {
    if (priority === "critical" || timersAreFake()) return self
    const { queue, settings } = this
    const now = performance.now()
    this.arrivals++
    const busyFor = now - (this.busySince ?? this.follow(now))
    if (queue.size >= MOST_PARKED) return this.refuse(fiber, "BulkheadFullError", "", "full")
    const lag = this.lag?.read(now) ?? 0
    if (lag > STRAIN_MS) this.onStrain(fiber)
    if (this.countsAllLag && lag > settings.limit) return this.refuse(fiber, "BulkheadFullError", "", "shed")
    if (queue.size === 0 && busyFor < Math.min(BUSY_MS, settings.limit / 2)) return self

    const parked = new Parked(fiber)
    const park = (): Effect.Effect<void, BulkheadFullError> => {
      parked.since = now
      queue.push(parked, rankOf(priority))
      if (this.busySince === undefined) this.follow(now)
      return parked.wait()
    }
    return Effect.andThen(
      Effect.onExitPrimitive(Effect.suspend(park), () => void queue.remove(parked)),
      self
    )
  }

  private follow(now: number): number {
    this.quietTurns = 0
    nextTurn(this.turn)
    return (this.busySince = this.turnAt = this.servedAt = now)
  }

  private readonly turn = (): void => {
    const { arrivals, queue, released } = this
    const now = performance.now()
    const took = now - this.turnAt
    this.turnAt = now
    this.arrivals = this.released = 0
    if (released > 0) {
      this.servedAt = now
      if (took > SLICE_MS) this.batch = Math.max(1, Math.floor((released * SLICE_MS) / took))
      else if (released === this.batch) this.batch = Math.min(LARGEST_BATCH, 2 * released)
    }
    const isQuiet = arrivals + released + queue.size === 0
    this.quietTurns = isQuiet ? this.quietTurns + 1 : 0
    if (this.quietTurns >= QUIET_TURNS) return void (this.busySince = undefined)

    for (let lane = 0; lane < priorities.length; lane++) {
      while (now - (queue.oldestIn(lane)?.since ?? now) > this.settings.limit) this.shed(queue.oldestIn(lane)!)
    }
    if (arrivals === 0 || now - this.servedAt >= INTAKE_MS) {
      for (; queue.size > 0 && this.released < this.batch; this.released++) this.wake(queue.first()!, Effect.void)
    }
    nextTurn(this.turn)
  }

  private shed(parked: Parked): void {
    this.wake(
      parked,
      Effect.suspend(() => this.refuse(parked.fiber, "BulkheadFullError", "", "max-wait"))
    )
  }

  private wake(parked: Parked, answer: Effect.Effect<void, BulkheadFullError>): void {
    this.queue.remove(parked)
    parked.wake(answer)
  }
}
