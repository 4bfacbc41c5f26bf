import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import { isRecord } from "../../internal/options/options.ts"
import { wallOf } from "../../internal/time/time.ts"
import { type StoreAccess, storeFailure } from "../../Store/access.ts"
import { type JsonCodec, provided } from "../../Store/provided.ts"
import { type CacheBackend, isEntry, portable, staleByWall } from "./backends.ts"
import type { CacheEntry, Codec, Settings } from "./options.ts"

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
export const TOMBSTONE_MS = 600_000

export const sharedBackend = (name: string, access: StoreAccess, settings: Settings): CacheBackend => {
  const jsonCodec = (schema: Codec | undefined): JsonCodec | undefined => schema && provided.jsonCodecOf?.(schema)
  const [results, errors] = [jsonCodec(settings.schema), jsonCodec(settings.errorSchema)]
  const idOf = (key: string): { name: string; key: string } => ({
    name,
    key: `${settings.version.length}:${settings.version}${key}`
  })

  const decode = (entry: unknown): CacheEntry | undefined => {
    if (!isEntry(entry)) return undefined
    const codec = entry.ok ? results : errors
    if (codec === undefined) return entry.ok ? entry : undefined
    return Option.getOrUndefined(Option.map(codec.decode(entry.value), (value) => ({ ...entry, value })))
  }

  return {
    staleFor: staleByWall,
    read: (env, key) =>
      Effect.map(
        access.use(env, (store) => store.readEntry(idOf(key))),
        ({ value, version }) => {
          const stored = Option.getOrUndefined(Option.liftThrowable((): unknown => JSON.parse(value ?? "null"))())
          const isRemoved = value === undefined && version > 0
          const guardUntil = isRemoved
            ? wallOf(env) + TOMBSTONE_MS
            : isRecord(stored)
              ? Number(stored.guardUntil ?? 0)
              : 0
          return { entry: decode(stored), version, guardUntil }
        }
      ),
    write: (env, key, entry, { keepMs }, { guardUntil = 0, version }) => {
      const guardMs = version === Infinity ? TOMBSTONE_MS : Math.min(TOMBSTONE_MS, guardUntil - wallOf(env) || 0)
      const guard = guardMs > 0 && { guardUntil: wallOf(env) + guardMs }
      const codec = entry.ok ? results : errors
      if (codec === undefined && !entry.ok) return Effect.void
      const text = Effect.try({
        try: () =>
          JSON.stringify(
            portable({ ...entry, ...guard, value: codec ? codec.encode(entry.value) : entry.value }),
            refuseLossyJson
          ),
        catch: (cause) => storeFailure("The value cannot be encoded for the shared cache", cause)
      })
      return access.use(env, (store) =>
        Effect.flatMap(text, (value) => store.writeEntry(idOf(key), value, Math.max(keepMs, guardMs), version))
      )
    },
    remove: (env, key, { version }) =>
      access.use(env, (store) => store.writeEntry(idOf(key), undefined, TOMBSTONE_MS, version))
  }
}
