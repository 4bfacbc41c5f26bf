import { Frame, shortestTimeout, type TimeoutWatcher } from "../../../internal/call/frame.ts"
import { EPSILON } from "../../../internal/time/time.ts"

/** A timeout inside the bulkhead bounds the whole try if it ran for at least this share of it. */
const COVERS = 0.9

/** Finds out how long a try may take, from the timeouts around the bulkhead and the one just inside it. */
export class TryFrame extends Frame implements TimeoutWatcher {
  private inner = Infinity
  private innerRan = 0
  private readonly onGuess: (timeout: number) => void

  /** `onGuess` hears of the inner timeout as it starts, before it is known to cover the try. */
  constructor(parent: Frame, onGuess: (timeout: number) => void) {
    super(parent)
    this.onGuess = onGuess
  }

  override timeoutWatcher(): TimeoutWatcher {
    return this
  }

  timeoutStarted(duration: number): void {
    this.inner = duration
    this.onGuess(Math.min(duration, shortestTimeout(this)))
  }

  timeoutEnded(ran: number): void {
    this.innerRan = ran
    // If the try goes on, that timeout was for one step of it.
    this.onGuess(shortestTimeout(this))
  }

  /** Ask once the try has ended, having run `ran` ms. */
  timeoutAfter(ran: number): number {
    return Math.min(this.innerRan >= COVERS * ran - EPSILON ? this.inner : Infinity, shortestTimeout(this))
  }
}
