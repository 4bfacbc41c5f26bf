import { timersAreFake } from "../../internal/time/liveTime.ts"
import { nextTurn } from "../../internal/time/unref.ts"
import { ON_WORKERS } from "../../internal/platform/workers.ts"

/**
 * Hands out answers in order, with a pause after each large one, in which its callers' next commands get written.
 * node-redis writes only between turns of the event loop. Without the pause, all commands would go and come back
 * together, and Redis and this process would each stand idle while the other works.
 */
export class Stagger {
  /** Undefined unless it is pausing. */
  private waiting: Array<readonly [deliver: () => void, isLarge: boolean]> | undefined = undefined

  add(deliver: () => void, isLarge: boolean): void {
    if (this.waiting !== undefined) return void this.waiting.push([deliver, isLarge])
    if (isLarge && !ON_WORKERS && !timersAreFake()) this.pause()
    deliver()
  }

  private pause(): void {
    const waiting: NonNullable<Stagger["waiting"]> = (this.waiting = [])
    const resume = (): void => {
      this.waiting = undefined
      for (const [deliver, isLarge] of waiting) this.add(deliver, isLarge)
    }
    // The client asks for its turn after we have asked for our first.
    nextTurn(() => (waiting.length === 0 ? resume() : nextTurn(resume)))
  }
}
