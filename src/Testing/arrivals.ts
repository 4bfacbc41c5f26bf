import type * as Random from "effect/Random"
import type { Settings } from "./options.ts"
import type { Happening, World } from "./world.ts"

/** When one client's calls arrive. */
export class Arrivals {
  private readonly world: World
  private readonly random: Random.Random
  private readonly until: number
  private readonly arrive: () => void
  private rate = 0
  private started = false
  private next: Happening | undefined

  constructor(world: World, random: Random.Random, until: number, arrive: () => void) {
    this.world = world
    this.random = random
    this.until = until
    this.arrive = arrive
  }

  start(bursts: Settings["bursts"]): void {
    this.started = true
    this.setRate(this.rate)
    if (bursts !== undefined) this.burst(bursts.size!, bursts.every ?? Infinity)
  }

  /** Calls a second. The wait for a random arrival has no memory, so it is simply drawn again. */
  setRate(rate: number): void {
    this.rate = rate
    if (this.next !== undefined) this.world.cancel(this.next)
    if (!this.started) return
    const at = this.world.now - (1000 * Math.log(1 - this.random.nextDoubleUnsafe())) / rate
    if (!(at < this.until)) return
    this.next = this.world.at(at, () => {
      this.arrive()
      this.setRate(this.rate)
    })
  }

  private burst(size: number, every: number): void {
    for (let call = 0; call < size; call++) this.arrive()
    if (this.world.now + every < this.until) this.world.at(this.world.now + every, () => this.burst(size, every))
  }
}
