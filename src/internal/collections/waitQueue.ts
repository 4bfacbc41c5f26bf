export class QueueNode {
  previous: QueueNode | undefined = undefined
  next: QueueNode | undefined = undefined
  /** Its lane while it is queued, and -1 otherwise. */
  lane = -1
}

/** First come, first served within a lane, and higher lanes first. Nothing takes longer with more waiters. */
export class WaitQueue<W extends QueueNode> {
  size = 0
  private readonly heads: Array<QueueNode | undefined> = []
  private readonly tails: Array<QueueNode | undefined> = []

  push(waiter: W, lane: number = 0): void {
    const tail = this.tails[lane]
    waiter.lane = lane
    waiter.previous = tail
    if (tail === undefined) this.heads[lane] = waiter
    else tail.next = waiter
    this.tails[lane] = waiter
    this.size++
  }

  /** False if it was not queued. */
  remove(waiter: W): boolean {
    const { lane, next, previous } = waiter
    if (lane < 0) return false
    if (previous === undefined) this.heads[lane] = next
    else previous.next = next
    if (next === undefined) this.tails[lane] = previous
    else next.previous = previous
    waiter.previous = waiter.next = undefined
    waiter.lane = -1
    this.size--
    return true
  }

  first(): W | undefined {
    const { heads, tails } = this
    // Empty lanes at the top are dropped, so that the next call need not pass them.
    while (heads.length > 1 && heads[heads.length - 1] === undefined) tails.length = --heads.length
    return heads[heads.length - 1] as W | undefined
  }

  /** The oldest waiter of the lowest lane. */
  firstOfLowest(): W | undefined {
    return (this.size > 1 ? this.heads.find((head) => head !== undefined) : this.first()) as W | undefined
  }

  oldestIn(lane: number): W | undefined {
    return this.heads[lane] as W | undefined
  }

  newestIn(lane: number): W | undefined {
    return this.tails[lane] as W | undefined
  }

  /** The waiter that would be served last. */
  last(): W | undefined {
    return this.tails.find((tail) => tail !== undefined) as W | undefined
  }

  /** A copy of the first `most`, in order of service. */
  toArray(most: number = Infinity): Array<W> {
    const waiters: Array<W> = []
    for (let lane = this.heads.length - 1; lane >= 0; lane--) {
      for (let waiter = this.heads[lane]; waiter !== undefined && waiters.length < most; waiter = waiter.next)
        waiters.push(waiter as W)
    }
    return waiters
  }
}
