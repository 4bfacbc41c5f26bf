import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Random from "effect/Random"
import * as Scheduler from "effect/Scheduler"
import { Heap, type Timed } from "./heap.ts"
import { seeded } from "../internal/time/random.ts"

export interface Happening extends Timed {
  readonly run: () => void
}

/** A clock and a scheduler that jump from one event to the next. `TestClock` does that too, but yields between events. */
export class World {
  now = 0
  readonly context: Context.Context<never>
  private readonly agenda = new Heap<Happening>()
  private tasks: Array<() => void> = []

  constructor(seed: string) {
    const dispatcher: Scheduler.SchedulerDispatcher = {
      scheduleTask: (task) => void this.tasks.push(task),
      flush: () => this.flush()
    }
    const scheduler: Scheduler.Scheduler = {
      executionMode: "async",
      shouldYield: () => false,
      makeDispatcher: () => dispatcher
    }
    this.context = Context.make(Clock.Clock, this.clock(0)).pipe(
      Context.add(Scheduler.Scheduler, scheduler),
      Context.add(Random.Random, seeded(seed))
    )
  }

  at(at: number, run: () => void): Happening {
    const happening = { at, run, index: -1, order: 0 }
    this.agenda.add(happening)
    return happening
  }

  cancel(happening: Happening): void {
    this.agenda.remove(happening)
  }

  /** A clock whose time of day is `skew` milliseconds ahead of the world's. */
  clock(skew: number): Clock.Clock {
    const millis = (): number => this.now + skew
    const nanos = (): bigint => BigInt(Math.round(millis() * 1e6))
    const monotonic = (): bigint => BigInt(Math.round(this.now * 1e6))
    return {
      currentTimeMillisUnsafe: millis,
      currentTimeMillis: Effect.sync(millis),
      currentTimeNanosUnsafe: nanos,
      currentTimeNanos: Effect.sync(nanos),
      monotonicTimeNanosUnsafe: monotonic,
      monotonicTimeNanos: Effect.sync(monotonic),
      sleep: (duration) =>
        Effect.callback((resume) => {
          const happening = this.at(this.now + Duration.toMillis(duration), () => resume(Effect.void))
          return Effect.sync(() => this.cancel(happening))
        })
    }
  }

  flush(): void {
    while (this.tasks.length > 0) {
      const tasks = this.tasks
      this.tasks = []
      for (const task of tasks) task()
    }
  }

  /** Runs the next event. False if there is none up to `until`. */
  step(until: number): boolean {
    this.flush()
    const next = this.agenda.first()
    if (next === undefined || next.at > until) return false
    this.agenda.remove(next)
    this.now = Math.max(this.now, next.at)
    next.run()
    this.flush()
    return true
  }
}
