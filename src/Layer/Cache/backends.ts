import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Schema from "effect/Schema"
import { StoreError } from "../../Errors.ts"
import type { Env } from "../../internal/env.ts"
import { NEVER } from "../../internal/json.ts"
import { isRecord } from "../../internal/options.ts"
import { toEffect } from "../../internal/thenable.ts"
import { nowOf, wallOf } from "../../internal/time.ts"
import { type StoreAccess, storeFailure } from "../../Store/access.ts"
import type { CacheEntry, CacheStore, Codec, Settings } from "./options.ts"
import type { Lifetime } from "./rules.ts"

export interface Lookup {
  readonly entry: CacheEntry | undefined
  /** The stored version. A write that follows from this read is dropped if the entry has changed since. */
  readonly version: number
}

/** A place for entries: memory, the user's store, or the shared one. */
export interface CacheBackend {
  /** The time since one of its entries stopped being fresh; negative until then. */
  staleFor(env: Env, entry: CacheEntry): number
  read(env: Env, key: string): Effect.Effect<Lookup, StoreError>
  write(
    env: Env,
    key: string,
    entry: CacheEntry,
    lifetime: Lifetime,
    basedOn: number
  ): Effect.Effect<unknown, StoreError>
  remove(env: Env, key: string): Effect.Effect<unknown, StoreError>
}

/** Other processes read these entries, and share no clock with this one but the wall clock. */
const staleByWall = (env: Env, entry: CacheEntry): number => wallOf(env) - entry.freshUntil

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

const isEntry = (value: unknown): value is CacheEntry =>
  isRecord(value) && value.v === 1 && typeof value.ok === "boolean" && typeof value.freshUntil === "number"

const portable = (entry: CacheEntry): CacheEntry => ({ ...entry, freshUntil: Math.min(entry.freshUntil, NEVER) })

export const customBackend = (
  name: string,
  access: StoreAccess,
  store: CacheStore,
  settings: Settings
): CacheBackend => {
  const use = (env: Env, key: string, operation: (key: string) => unknown): Effect.Effect<unknown, StoreError> =>
    access.watch(
      env,
      Effect.suspend(() => toEffect(operation(JSON.stringify([name, settings.version, key])))).pipe(
        Effect.catchCause((cause) => Effect.fail(storeFailure("The cache's store failed", Cause.squash(cause)))),
        Effect.timeoutOrElse({
          duration: settings.storeTimeout,
          orElse: () =>
            Effect.fail(
              new StoreError({ reason: "timeout", message: "The cache's store did not answer within storeTimeout" })
            )
        })
      )
    )
  return {
    staleFor: staleByWall,
    read: (env, key) =>
      Effect.map(
        use(env, key, (full) => store.get(full)),
        (entry) => ({ entry: isEntry(entry) ? entry : undefined, version: 0 })
      ),
    write: (env, key, entry, { keepMs }) => use(env, key, (full) => store.set(full, portable(entry), keepMs)),
    remove: (env, key) => use(env, key, (full) => store.delete(full))
  }
}

/** A replacer that refuses what JSON would change, so that a hit never differs from a miss. */
function refuseLossyJson(this: Readonly<Record<string, unknown>>, key: string, value: unknown): unknown {
  const original = this[key]
  const plain =
    typeof original === "object"
      ? original === null || Array.isArray(original) || (isRecord(original) && original === value)
      : typeof original === "string" ||
        typeof original === "boolean" ||
        Number.isFinite(original) ||
        (original === undefined && !Array.isArray(this))
  if (!plain) throw new TypeError(`"${key}" is not plain JSON; give the cache a schema`)
  return value
}

/** How long a removal is remembered, so that a run that began before it cannot bring the old value back. */
const TOMBSTONE_MS = 600_000

export const sharedBackend = (name: string, access: StoreAccess, settings: Settings): CacheBackend => {
  const jsonCodec = (schema: Codec | undefined): Codec | undefined => schema && (Schema.toCodecJson(schema) as Codec)
  const [results, errors] = [jsonCodec(settings.schema), jsonCodec(settings.errorSchema)]
  const idOf = (key: string): { name: string; key: string } => ({
    name,
    key: `${settings.version.length}:${settings.version}${key}`
  })

  const decode = (text: string | undefined): CacheEntry | undefined => {
    const entry = Option.getOrUndefined(Option.liftThrowable((): unknown => JSON.parse(text ?? "null"))())
    if (!isEntry(entry)) return undefined
    const codec = entry.ok ? results : errors
    if (codec === undefined) return entry.ok ? entry : undefined
    return Option.getOrUndefined(
      Option.map(Schema.decodeUnknownOption(codec)(entry.value), (value) => ({ ...entry, value }))
    )
  }

  return {
    staleFor: staleByWall,
    read: (env, key) =>
      Effect.map(
        access.use(env, (store) => store.readEntry(idOf(key))),
        ({ value, version }) => ({ entry: decode(value), version })
      ),
    write: (env, key, entry, { keepMs }, basedOn) => {
      const codec = entry.ok ? results : errors
      if (codec === undefined && !entry.ok) return Effect.void
      const text = Effect.try({
        try: () =>
          JSON.stringify(
            portable({ ...entry, value: codec ? Schema.encodeUnknownSync(codec)(entry.value) : entry.value }),
            refuseLossyJson
          ),
        catch: (cause) => storeFailure("The value cannot be encoded for the shared cache", cause)
      })
      const keep = basedOn === Infinity ? Math.max(keepMs, TOMBSTONE_MS) : keepMs
      return access.use(env, (store) =>
        Effect.flatMap(text, (value) => store.writeEntry(idOf(key), value, keep, basedOn))
      )
    },
    remove: (env, key) => access.use(env, (store) => store.writeEntry(idOf(key), undefined, TOMBSTONE_MS, Infinity))
  }
}
