import * as Effect from "effect/Effect"
import * as Schedule from "effect/Schedule"
import { isRecord } from "../internal/options/options.ts"
import { clip } from "../internal/text/text.ts"

/** A value that `JSON.stringify` keeps whole. */
export type Json = null | boolean | number | string | ReadonlyArray<Json> | { readonly [key: string]: Json }

/** Stands for Infinity, which JSON lacks. */
export const NEVER = Number.MAX_SAFE_INTEGER

/** An error's tag or name, which says what kind it is and holds nothing of the call. */
export const errorType = (error: unknown): string | undefined => {
  try {
    const { _tag, name } = Object(error) as { readonly _tag?: unknown; readonly name?: unknown }
    const type = _tag ?? (error instanceof Error || "stack" in Object(error) ? name : undefined)
    return typeof type === "string" && type !== "" ? clip(type, 100) : undefined
  } catch {
    return undefined
  }
}

export const describeError = (error: unknown, length: number = 300): string => {
  try {
    const { _tag, message, name } = Object(error) as {
      readonly _tag?: unknown
      readonly name?: unknown
      readonly message?: unknown
    }
    const parts = [_tag ?? name, message].filter((part) => typeof part === "string" && part !== "") as Array<string>
    return clip(
      parts.length > 0
        ? parts.join(": ")
        : typeof error === "object"
          ? "an error without a message"
          : String(error as string),
      length
    )
  } catch {
    return "an error that cannot be read"
  }
}

/** The options that hold users' own values, which may be anything, and secret. */
const opaque = new Set(["with", "store", "error", "result"])

/** Says how the fields with these names are shown. */
export type Views = Readonly<Record<string, (value: unknown) => Json>>

/** A bounded picture of options or state, with code and errors as short text, and nothing of users' own values. */
export const toJson = (value: unknown, views: Views = {}, depth: number = 0): Json => {
  if (value === null || value === undefined) return null
  if (typeof value === "boolean") return value
  if (typeof value === "string") return clip(value, 1000)
  if (typeof value === "number") return Number.isFinite(value) ? value : String(value)
  if (value instanceof Error) return describeError(value)
  if (Effect.isEffect(value)) return "[Effect]"
  if (Schedule.isSchedule(value)) return "[Schedule]"
  if (depth < 8 && Array.isArray(value)) return value.slice(0, 100).map((item) => toJson(item, views, depth + 1))
  if (depth >= 8 || !isRecord(value)) return `[${typeof value}]`
  const shown = (key: string, item: unknown): Json => {
    if (Object.hasOwn(views, key)) return views[key]!(item)
    if (!opaque.has(key) || item === null) return toJson(item, views, depth + 1)
    return Effect.isEffect(item) && !(item instanceof Error) ? "[Effect]" : `[${typeof item}]`
  }
  const entries = Object.entries(value).filter(([, item]) => item !== undefined)
  return Object.fromEntries(entries.slice(0, 100).map(([key, item]) => [key, shown(key, item)]))
}
