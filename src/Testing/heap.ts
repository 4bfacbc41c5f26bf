export interface Timed {
  readonly at: number
  /** The heap's own bookkeeping; -1 outside of one. */
  index: number
  order: number
}

const before = (a: Timed, b: Timed): boolean => a.at < b.at || (a.at === b.at && a.order < b.order)

/** Entries by time, and by arrival among equals. Any entry can be removed in logarithmic time. */
export class Heap<T extends Timed> {
  private readonly entries: Array<T> = []
  private arrivals = 0

  first(): T | undefined {
    return this.entries.length === 0 ? undefined : this.entries[0]
  }

  add(entry: T): void {
    entry.order = this.arrivals++
    this.entries.push(entry)
    this.settle(entry, this.entries.length - 1)
  }

  remove(entry: T): void {
    if (entry.index < 0) return
    const last = this.entries.pop()!
    if (last !== entry) this.settle(last, entry.index)
    entry.index = -1
  }

  private settle(entry: T, from: number): void {
    const entries = this.entries
    let index = from
    for (;;) {
      let other = (index - 1) >> 1
      if (index === 0 || !before(entry, entries[other]!)) {
        other = 2 * index + 1
        if (other + 1 < entries.length && before(entries[other + 1]!, entries[other]!)) other++
        if (other >= entries.length || !before(entries[other]!, entry)) break
      }
      entries[index] = entries[other]!
      entries[index]!.index = index
      index = other
    }
    entries[index] = entry
    entry.index = index
  }
}
