import { unrefTimeout } from "../../internal/time/unref.ts"

const LONGEST_TICK_MS = 100
const LEAST_TICK_MS = 5
/** The timer stops after this long without a request. */
const IDLE_MS = 10_000

/** How late the event loop runs a timer, whatever keeps it busy. */
export class LoopLag {
  private readonly tick: number
  private askedAt = performance.now()
  private dueAt = Infinity
  private late = 0
  private cancel: (() => void) | undefined

  constructor(limit: number) {
    this.tick = Math.max(LEAST_TICK_MS, Math.min(LONGEST_TICK_MS, limit / 2))
    this.arm(this.askedAt)
  }

  read(now: number): number {
    this.askedAt = now
    if (this.dueAt === Infinity) this.arm(now)
    return Math.max(this.late, now - this.dueAt)
  }

  close(): void {
    this.cancel?.()
  }

  private arm(now: number): void {
    this.dueAt = now + this.tick
    this.cancel = unrefTimeout(() => this.fired(performance.now()), this.tick)
  }

  private fired(now: number): void {
    const isIdle = this.dueAt - this.askedAt > IDLE_MS
    this.late = isIdle ? 0 : now - this.dueAt
    if (isIdle) this.dueAt = Infinity
    else this.arm(now)
  }
}
