import * as Effect from "effect/Effect"
import { StoreError } from "../../Errors.ts"
import type { Env } from "../../internal/env.ts"
import { NEVER } from "../../internal/json.ts"
import { isRecord } from "../../internal/options.ts"
import { nowOf, wallOf } from "../../internal/time.ts"
import type { CacheEntry } from "./options.ts"
import type { Lifetime } from "./rules.ts"

export interface Lookup {
  readonly entry: CacheEntry | undefined
  /** The stored version. A write that follows from this read is dropped if the entry has changed since. */
  readonly version: number
  /** Until this time on the wall clock, the key must stay in the store, to hold off runs from before a change by hand. */
  readonly guardUntil?: number | undefined
}

/** What a write follows from. A change by hand follows from nothing, and its version is Infinity. */
export type Basis = Omit<Lookup, "entry">

/** A place for entries: memory, the user's store, or the shared one. */
export interface CacheBackend {
  /** The time since one of its entries stopped being fresh; negative until then. */
  staleFor(env: Env, entry: CacheEntry): number
  read(env: Env, key: string): Effect.Effect<Lookup, StoreError>
  write(env: Env, key: string, entry: CacheEntry, lifetime: Lifetime, basis: Basis): Effect.Effect<unknown, StoreError>
  remove(env: Env, key: string): Effect.Effect<unknown, StoreError>
}

/** Other processes read these entries, and share no clock with this one but the wall clock. */
export const staleByWall = (env: Env, entry: CacheEntry): number => wallOf(env) - entry.freshUntil

interface MemoryEntry extends CacheEntry {
  readonly monotonicFreshUntil: number
}

export class MemoryBackend implements CacheBackend {
  /** From the least to the most recently used. */
  readonly entries = new Map<string, MemoryEntry>()
  capacity: number
  // A fresh iterator would walk past every deleted slot at the front of the Map.
  private oldest: Iterator<string> | undefined
  private touches = 0

  constructor(capacity: number) {
    this.capacity = capacity
  }

  read(_env: Env, key: string): Effect.Effect<Lookup> {
    const entry = this.entries.get(key)
    if (entry !== undefined) this.touch(key, entry)
    return Effect.succeed({ entry, version: 0 })
  }

  /** The monotonic clock may stand still while the machine sleeps, and the wall clock may be set back. */
  staleFor(env: Env, entry: MemoryEntry): number {
    return Math.max(nowOf(env) - entry.monotonicFreshUntil, staleByWall(env, entry))
  }

  write(env: Env, key: string, entry: CacheEntry, { freshMs }: Lifetime): Effect.Effect<void> {
    this.touch(key, { ...entry, monotonicFreshUntil: nowOf(env) + freshMs })
    this.trim()
    return Effect.void
  }

  remove(_env: Env, key: string): Effect.Effect<unknown> {
    return Effect.succeed(this.entries.delete(key))
  }

  trim(): void {
    while (this.entries.size > this.capacity)
      this.entries.delete((this.oldest ??= this.entries.keys()).next().value as string)
  }

  private touch(key: string, entry: MemoryEntry): void {
    // An iterator that is not advanced keeps every outgrown table of its Map alive.
    if (++this.touches > this.capacity) [this.oldest, this.touches] = [undefined, 0]
    this.entries.delete(key)
    this.entries.set(key, entry)
  }
}

export const isEntry = (value: unknown): value is CacheEntry =>
  isRecord(value) && value.v === 1 && typeof value.ok === "boolean" && typeof value.freshUntil === "number"

export const portable = (entry: CacheEntry): CacheEntry => ({ ...entry, freshUntil: Math.min(entry.freshUntil, NEVER) })
