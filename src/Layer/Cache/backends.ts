import * as Effect from "effect/Effect"
import type { StoreError } from "../../Errors.ts"
import type { Env } from "../../internal/platform/env.ts"
import { NEVER } from "../../Telemetry/json.ts"
import { isRecord } from "../../internal/options/options.ts"
import { copy } from "../../internal/text/text.ts"
import { nowOf, wallOf } from "../../internal/time/time.ts"
import type { CacheEntry, Settings } from "./options.ts"
import type { Lifetime } from "./rules.ts"
import { sizeOfEntry } from "./size.ts"

export interface Lookup {
  readonly entry: CacheEntry | undefined
  /** The stored version. A write that follows from this read is dropped if the entry has changed since. */
  readonly version: number
  /** Until this time on the wall clock, the key must stay in the store, to hold off runs from before a change by hand. */
  readonly guardUntil?: number | undefined
}

/** What a write follows from. A change by hand follows from nothing, and its version is Infinity. */
export type Basis = Omit<Lookup, "entry"> & { readonly hasEntry: boolean }

/** A place for entries: memory, the user's store, or the shared one. */
export interface CacheBackend {
  /** The time since one of its entries stopped being fresh; negative until then. */
  staleFor(env: Env, entry: CacheEntry): number
  read(env: Env, key: string): Effect.Effect<Lookup, StoreError>
  write(env: Env, key: string, entry: CacheEntry, lifetime: Lifetime, basis: Basis): Effect.Effect<unknown, StoreError>
  remove(env: Env, key: string, basis: Basis): Effect.Effect<unknown, StoreError>
}

/** Other processes read these entries, and share no clock with this one but the wall clock. */
export const staleByWall = (env: Env, entry: CacheEntry): number => wallOf(env) - entry.freshUntil

interface MemoryEntry extends CacheEntry {
  readonly monotonicFreshUntil: number
  readonly key: string
  size: number
}

export class MemoryBackend implements CacheBackend {
  /** From the least to the most recently used. */
  private readonly entries = new Map<string, MemoryEntry>()
  private settings: Settings
  private total = 0
  // A fresh iterator would walk past every deleted slot at the front of the Map.
  private oldest: Iterator<string> | undefined
  private touches = 0

  constructor(settings: Settings) {
    this.settings = settings
  }

  get count(): number {
    return this.entries.size
  }

  configure(settings: Settings): void {
    const { maxSize, sizeOf } = this.settings
    this.settings = settings
    if (maxSize !== settings.maxSize || sizeOf !== settings.sizeOf) this.measureAll()
    this.trim()
  }

  read(_env: Env, key: string): Effect.Effect<Lookup> {
    const entry = this.entries.get(key)
    if (entry !== undefined) this.touch(entry)
    return Effect.succeed({ entry, version: 0 })
  }

  /** The monotonic clock may stand still while the machine sleeps, and the wall clock may be set back. */
  staleFor(env: Env, entry: MemoryEntry): number {
    return Math.max(nowOf(env) - entry.monotonicFreshUntil, staleByWall(env, entry))
  }

  write(env: Env, key: string, entry: CacheEntry, { freshMs }: Lifetime): Effect.Effect<void> {
    this.delete(key)
    const size = sizeOfEntry(entry, this.settings)
    if (size > (this.settings.maxSize ?? Infinity)) return Effect.void
    this.touch({ ...entry, key: copy(key), size, monotonicFreshUntil: nowOf(env) + freshMs })
    this.total += size
    this.trim()
    return Effect.void
  }

  remove(_env: Env, key: string): Effect.Effect<unknown> {
    return Effect.succeed(this.delete(key))
  }

  delete(key: string): void {
    const size = this.entries.get(key)?.size ?? 0
    this.entries.delete(key)
    // Sizes may be fractions, whose sum drifts.
    this.total = this.entries.size === 0 ? 0 : this.total - size
  }

  clear(): void {
    this.entries.clear()
    this.total = 0
  }

  private measureAll(): void {
    this.total = 0
    for (const [key, entry] of this.entries) {
      try {
        entry.size = sizeOfEntry(entry, this.settings)
      } catch {
        // A reconfiguration must not stop half way. The next write raises the error.
        entry.size = Infinity
      }
      if (entry.size > (this.settings.maxSize ?? Infinity)) this.entries.delete(key)
      else this.total += entry.size
    }
  }

  private trim(): void {
    const { capacity, maxSize = Infinity } = this.settings
    while (this.entries.size > capacity || this.total > maxSize)
      this.delete((this.oldest ??= this.entries.keys()).next().value as string)
  }

  private touch(entry: MemoryEntry): void {
    // An iterator that is not advanced keeps every outgrown table of its Map alive.
    if (++this.touches > this.settings.capacity) [this.oldest, this.touches] = [undefined, 0]
    this.entries.delete(entry.key)
    this.entries.set(entry.key, entry)
  }
}

export const isEntry = (value: unknown): value is CacheEntry =>
  isRecord(value) && value.v === 1 && typeof value.ok === "boolean" && typeof value.freshUntil === "number"

export const portable = (entry: CacheEntry): CacheEntry => ({ ...entry, freshUntil: Math.min(entry.freshUntil, NEVER) })
