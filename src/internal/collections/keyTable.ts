import { integer } from "../options/options.ts"
import { copy, LONGEST_KEY, shortKey } from "../text/text.ts"

/** Policy names are few, and each costs state and metric series. This stops a key that is passed as a name. */
export const MAX_NAMES = 1000

export const DEFAULT_MAX_KEYS = 100_000
// A Map holds at most 2^24 entries, deleted ones included until it is compacted.
export const maxKeys = integer(1, 8_000_000)

/** Whether an entry can go. With `needsRoom`, state that is only nice to have may go too. */
export type Droppable<T> = (entry: T, now: number, needsRoom: boolean, key: string) => boolean

const held = (key: string): string => (key.length > LONGEST_KEY + 1 ? shortKey(key) : key)

/** A shared stage is given long keys whole, for its store. Its tables hold them short all the same. */
export class ShortKeyMap<T> extends Map<string, T> {
  override get(key: string): T | undefined {
    return super.get(held(key))
  }

  override has(key: string): boolean {
    return super.has(held(key))
  }

  override set(key: string, entry: T): this {
    return super.set(held(key), entry)
  }

  override delete(key: string): boolean {
    return super.delete(held(key))
  }
}

/** State by key. Adding a key checks two old ones and drops them if they are idle, so no timer has to sweep. */
export class KeyTable<T> {
  readonly entries: Map<string, T> = new ShortKeyMap()
  private readonly droppable: Droppable<T>
  private cursor: Iterator<[string, T]> | undefined
  private nextSearch = -Infinity

  constructor(droppable: Droppable<T>) {
    this.droppable = droppable
  }

  /**
   * Makes the entry of a key that has none. Undefined if one more key does not fit under `max`. On a hot path, make
   * `make` once: a function that may create a closure allocates its scope on every call.
   */
  add(key: string, now: number, max: number, make: (now: number, key: string) => T): T | undefined {
    if (!this.makeRoom(now, max)) return undefined
    const own = copy(key)
    const entry = make(now, own)
    this.entries.set(own, entry)
    return entry
  }

  /** Whether one more key fits under `max`. */
  makeRoom(now: number, max: number): boolean {
    const size = this.entries.size
    for (let looks = Math.min(2, size); looks > 0; looks--) this.look(now, size >= max)
    if (this.entries.size < max) return true
    if (now < this.nextSearch) return false
    for (let looks = this.entries.size; looks > 0 && this.entries.size >= max; looks--) this.look(now, true)
    if (this.entries.size < max) return true
    // A flood of new keys must not cost a whole search each.
    if (size > 256) this.nextSearch = now + size / 1000
    return false
  }

  private look(now: number, needsRoom: boolean): void {
    let next = this.cursor?.next()
    if (next === undefined || next.done === true) next = (this.cursor = this.entries.entries()).next()
    if (next.done === true) return
    const [key, entry] = next.value
    if (this.droppable(entry, now, needsRoom, key)) this.entries.delete(key)
  }
}
