/**
 * Sums over the last `buckets` steps of a position that only rises. The position is the time for a time window, and the
 * call's number for a count window.
 */
export class RollingWindow {
  /** The sum of each column, as of the last `advance`. */
  readonly totals: Array<number>
  private readonly cells: Array<number>
  private readonly buckets: number
  private readonly width: number
  private readonly origin: number
  private step = 0
  private row = 0

  constructor(columns: number, length: number, origin: number, buckets: number = 20) {
    this.totals = Array.from({ length: columns }, () => 0)
    this.cells = Array.from({ length: columns * buckets }, () => 0)
    this.buckets = buckets
    this.width = length / buckets
    this.origin = origin
  }

  advance(position: number): this {
    const target = Math.floor((position - this.origin) / this.width)
    if (target <= this.step) return this
    const columns = this.totals.length
    for (let step = Math.max(this.step, target - this.buckets) + 1; step <= target; step++) {
      this.row = (step % this.buckets) * columns
      for (let column = 0; column < columns; column++) {
        this.totals[column]! -= this.cells[this.row + column]!
        this.cells[this.row + column] = 0
      }
    }
    this.step = target
    return this
  }

  /** The buckets that hold anything, from the oldest, as of the last `advance`. `start` is a position. */
  history(): Array<{ readonly start: number; readonly sums: ReadonlyArray<number> }> {
    const columns = this.totals.length
    const history = []
    for (let step = Math.max(0, this.step - this.buckets + 1); step <= this.step; step++) {
      const row = (step % this.buckets) * columns
      const sums = this.cells.slice(row, row + columns)
      if (sums.some((sum) => sum !== 0)) history.push({ start: this.origin + step * this.width, sums })
    }
    return history
  }

  add(column: number, count: number = 1): void {
    this.cells[this.row + column]! += count
    this.totals[column]! += count
  }
}
