import * as Effect from "effect/Effect"
import * as Schedule from "effect/Schedule"
import { isRecord } from "./options.ts"

/** A value that `JSON.stringify` keeps whole. */
export type Json = null | boolean | number | string | ReadonlyArray<Json> | { readonly [key: string]: Json }

/** Stands for Infinity, which JSON lacks. */
export const NEVER = Number.MAX_SAFE_INTEGER

export const describeError = (error: unknown): string => {
  try {
    const { _tag, message, name } = Object(error) as {
      readonly _tag?: unknown
      readonly name?: unknown
      readonly message?: unknown
    }
    const parts = [_tag ?? name, message].filter((part) => typeof part === "string" && part !== "") as Array<string>
    return (
      parts.length > 0
        ? parts.join(": ")
        : typeof error === "object"
          ? "an error without a message"
          : String(error as string)
    ).slice(0, 300)
  } catch {
    return "an error that cannot be read"
  }
}

/** A bounded picture of any value, with code and errors as short text. */
export const toJson = (value: unknown, depth: number = 0): Json => {
  if (value === null || value === undefined) return null
  if (typeof value === "boolean") return value
  if (typeof value === "string") return value.slice(0, 1000)
  if (typeof value === "number") return Number.isFinite(value) ? value : String(value)
  if (value instanceof Error) return describeError(value)
  if (Effect.isEffect(value)) return "[Effect]"
  if (Schedule.isSchedule(value)) return "[Schedule]"
  if (depth < 8 && Array.isArray(value)) return value.slice(0, 100).map((item) => toJson(item, depth + 1))
  if (depth >= 8 || !isRecord(value)) return `[${typeof value}]`
  const entries = Object.entries(value).filter(([, item]) => item !== undefined)
  return Object.fromEntries(entries.slice(0, 100).map(([key, item]) => [key, toJson(item, depth + 1)]))
}
