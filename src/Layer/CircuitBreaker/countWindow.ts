const COLUMNS = 4

/** A `RollingWindow` over the last `length` calls, in which each call is a byte with a bit for each column. */
export class CountWindow {
  readonly totals: Array<number> = [0, 0, 0, 0]
  private readonly length: number
  /** Grows with use, since most keys see few calls. */
  private calls = new Uint8Array(8)
  private position = 0

  constructor(length: number) {
    this.length = length
  }

  /** `position` is the latest call's number, or the next. */
  advance(position: number): this {
    if (position === this.position) return this
    this.position = position
    const slot = position % this.length
    if (slot >= this.calls.length) {
      const grown = new Uint8Array(Math.min(this.length, 2 * slot))
      grown.set(this.calls)
      this.calls = grown
    }
    for (let column = 0; column < COLUMNS; column++) this.totals[column]! -= (this.calls[slot]! >> column) & 1
    this.calls[slot] = 0
    return this
  }

  /** `count` is 0 or 1. */
  add(column: number, count: number = 1): void {
    this.calls[this.position % this.length]! |= count << column
    this.totals[column]! += count
  }

  /** The calls, from the oldest. */
  history(): Array<{ readonly start: number; readonly sums: ReadonlyArray<number> }> {
    const history = []
    for (let start = Math.max(1, this.position - this.length + 1); start <= this.position; start++) {
      const bits = this.calls[start % this.length]!
      history.push({ start, sums: this.totals.map((_, column) => (bits >> column) & 1) })
    }
    return history
  }
}
