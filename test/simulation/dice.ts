/** Seeded chance. The generator is mulberry32. */
export class Dice {
  private state: number

  constructor(seed: number) {
    this.state = Math.imul(seed, 0x9e3779b1)
  }

  /** From 0 up to 1. */
  next() {
    let bits = (this.state = (this.state + 0x6d2b79f5) | 0)
    bits = Math.imul(bits ^ (bits >>> 15), bits | 1)
    bits ^= bits + Math.imul(bits ^ (bits >>> 7), bits | 61)
    return ((bits ^ (bits >>> 14)) >>> 0) / 2 ** 32
  }

  chance(share: number) {
    return this.next() < share
  }

  pick<T>(values: ReadonlyArray<T>) {
    return values[Math.floor(this.next() * values.length)]!
  }

  /** From one to `most` values. */
  several<T>(most: number, draw: () => T) {
    return Array.from({ length: 1 + Math.floor(this.next() * most) }, draw)
  }
}
