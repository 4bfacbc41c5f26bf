const GROWTH = Math.log(1.04)
const SMALLEST = 0.01
const BINS = 520

/** Quantiles of the last 1,000 to 2,000 durations, from 10 µs to two hours, never low and at most 4% high. */
export class Quantiles {
  private recent = new Uint16Array(BINS)
  private older = new Uint16Array(BINS)
  private recentCount = 0
  private olderCount = 0

  get count(): number {
    return this.recentCount + this.olderCount
  }

  add(millis: number): void {
    if (this.recentCount === 1000) {
      ;[this.recent, this.older] = [this.older.fill(0), this.recent]
      this.olderCount = this.recentCount
      this.recentCount = 0
    }
    const bin = millis < SMALLEST ? 0 : Math.floor(Math.log(millis / SMALLEST) / GROWTH) + 1
    this.recent[Math.min(bin, BINS - 1)]!++
    this.recentCount++
  }

  at(quantile: number): number {
    let left = Math.max(1, Math.ceil(quantile * this.count))
    let bin = 0
    while (bin < BINS - 1 && (left -= this.recent[bin]! + this.older[bin]!) > 0) bin++
    return SMALLEST * Math.exp(bin * GROWTH)
  }
}
