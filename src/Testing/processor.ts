import { Heap, type Timed } from "./heap.ts"
import type { Happening, World } from "./world.ts"

interface Work extends Timed {
  readonly finish: () => void
}

/** Processors that all running jobs share equally. */
export class SharedProcessor {
  private readonly world: World
  /** By the amount of work, counted as `done` is, at which each ends. */
  private readonly jobs = new Heap<Work>()
  private count = 0
  private cores = Infinity
  private contention = 0
  /** The work that a job would have had done, had it run from the start. */
  private done = 0
  private doneAt = 0
  private next: Happening | undefined

  constructor(world: World) {
    this.world = world
  }

  configure(cores: number, contention: number): void {
    this.change(() => ([this.cores, this.contention] = [cores, contention]))
  }

  run(millis: number, finish: () => void): void {
    this.change(() => {
      this.count++
      this.jobs.add({ at: this.done + millis, finish, index: -1, order: 0 })
    })
  }

  /** Milliseconds of work that each job gets done in a millisecond. */
  private get speed(): number {
    return Math.min(1, this.cores / this.count) / (1 + this.contention * Math.max(0, this.count - this.cores))
  }

  private change(apply: () => unknown): void {
    const { now } = this.world
    this.done += (now - this.doneAt) * this.speed
    this.doneAt = now
    apply()
    if (this.next !== undefined) this.world.cancel(this.next)
    const first = this.jobs.first()
    this.next =
      first &&
      this.world.at(now + Math.max(0, first.at - this.done) / this.speed, () => {
        this.change(() => {
          this.count--
          this.jobs.remove(first)
        })
        first.finish()
      })
  }
}
