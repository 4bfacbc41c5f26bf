/** Virtual time: a clock, a scheduler and a random source that jump from one timer to the next. */
import { Clock, Context, Duration, Effect, Random, Scheduler } from "effect"
import { Dice } from "./dice.ts"
import type { History } from "./history.ts"

/** `order` tells apart the things that happen at one time. */
export interface Moment {
  readonly at: number
  readonly order: number
}

interface Timer {
  readonly at: number
  readonly fire: () => void
  readonly isLibrary: boolean
}

const WALL_CLOCK_START = 1_700_000_000_000

/** A tick that is queued from a microtask runs only once no microtask is left. */
const microtasksDone = () => new Promise((done) => queueMicrotask(() => process.nextTick(done)))

export class World {
  now = 0
  /** The first time at which two timers were due together. Their order is not defined. */
  firstTie = Infinity
  readonly context: Context.Context<never>
  private order = 0
  private readonly timers = new Set<Timer>()
  private readonly tasks: Array<() => void> = []

  /**
   * A fiber yields after `yieldEvery` operations. With `inEffect`, chance depends only on the time, so that two runs
   * stay alike even if one polls a store once more than the other.
   */
  constructor(seed: number, { inEffect, yieldEvery = Infinity }: Pick<History, "inEffect" | "yieldEvery">) {
    const dice = new Dice(~seed)
    const draw = () => (inEffect ? new Dice(~seed ^ Math.round(this.now * 1000)) : dice).next()
    const dispatcher = { scheduleTask: (task: () => void) => void this.tasks.push(task), flush: () => this.runTasks() }
    this.context = Context.make(Clock.Clock, this.clock()).pipe(
      Context.add(Random.Random, {
        nextDoubleUnsafe: draw,
        nextIntUnsafe: () => Math.floor(draw() * 2 ** 32)
      }),
      Context.add(Scheduler.Scheduler, {
        executionMode: "async",
        shouldYield: (fiber) => fiber.currentOpCount >= yieldEvery,
        makeDispatcher: () => dispatcher
      })
    )
  }

  moment(): Moment {
    return { at: this.now, order: ++this.order }
  }

  /** Gives the function that cancels the timer. */
  after(ms: number, fire: () => void, isLibrary = false) {
    const timer = { at: this.now + ms, fire, isLibrary }
    this.timers.add(timer)
    return () => void this.timers.delete(timer)
  }

  sleep(ms: number, isLibrary = false) {
    return Effect.callback<void>((resume) => Effect.sync(this.after(ms, () => resume(Effect.void), isLibrary)))
  }

  /** When each of the library's timers is due. */
  libraryTimers() {
    return [...this.timers].filter(({ isLibrary }) => isLibrary).map(({ at }) => at)
  }

  /** Runs everything that needs no time to pass. */
  async settle() {
    do {
      this.runTasks()
      await microtasksDone()
    } while (this.tasks.length > 0)
  }

  /** Fires the next timer, and runs all that follows. False if no timer is due by `until`. */
  async step(until: number) {
    let next: Timer | undefined
    for (const timer of this.timers) if (timer.at <= until && (next === undefined || timer.at < next.at)) next = timer
    if (next === undefined) return false
    this.timers.delete(next)
    for (const { at } of this.timers) if (at - next.at < 1e-4) this.firstTie = Math.min(this.firstTie, next.at)
    this.now = Math.max(this.now, next.at)
    next.fire()
    await this.settle()
    return true
  }

  async pass(ms: number) {
    const until = this.now + ms
    await this.settle()
    while (await this.step(until));
    this.now = Math.max(this.now, until)
  }

  private runTasks() {
    while (this.tasks.length > 0) this.tasks.shift()!()
  }

  private clock(): Clock.Clock {
    const wall = () => WALL_CLOCK_START + this.now
    const nanos = () => BigInt(Math.round(this.now * 1e6))
    const wallNanos = () => BigInt(WALL_CLOCK_START) * 1_000_000n + nanos()
    return {
      currentTimeMillisUnsafe: wall,
      currentTimeMillis: Effect.sync(wall),
      currentTimeNanosUnsafe: wallNanos,
      currentTimeNanos: Effect.sync(wallNanos),
      monotonicTimeNanosUnsafe: nanos,
      monotonicTimeNanos: Effect.sync(nanos),
      sleep: (duration) => this.sleep(Duration.toMillis(duration), true)
    }
  }
}
