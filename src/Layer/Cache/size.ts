import { invalid } from "../../internal/options/invalid.ts"
import type { CacheEntry, Settings } from "./options.ts"

const WORD = 8

/** About how many bytes a value's data takes. It calls no getter, and stops counting past `most`. */
const estimate = (value: unknown, most: number): number => {
  const [pending, seen] = [[value], new Set<object>()]
  let size = 0
  while (pending.length > 0 && size <= most) {
    const item = pending.pop()
    if (typeof item === "string") size += item.length
    else if (ArrayBuffer.isView(item) || item instanceof ArrayBuffer) size += item.byteLength
    else size += WORD
    if (typeof item !== "object" || item === null || ArrayBuffer.isView(item) || seen.has(item)) continue
    seen.add(item)
    if (item instanceof Map) for (const [key, inner] of item) pending.push(key, inner)
    else if (item instanceof Set) for (const inner of item) pending.push(inner)
    else {
      for (const key of Object.getOwnPropertyNames(item)) {
        if (!Array.isArray(item)) size += key.length
        pending.push(Object.getOwnPropertyDescriptor(item, key)?.value)
      }
    }
  }
  return size
}

/** What an entry counts toward `maxSize`. `sizeOf` is given results only, so beside it a kept error counts nothing. */
export const sizeOfEntry = ({ ok, value }: CacheEntry, { maxSize, sizeOf }: Settings): number => {
  if (maxSize === undefined) return 0
  if (sizeOf === undefined) return estimate(value, maxSize)
  const size: unknown = ok ? sizeOf(value) : 0
  if (typeof size === "number" && size >= 0) return size
  throw invalid(
    "cache.sizeOf",
    `a function that gave ${typeof size === "number" ? size : typeof size}`,
    "a size of 0 or more"
  )
}
