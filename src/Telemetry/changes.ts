/** What differs between two sets of options. */
import { type Json, toJson } from "./json.ts"

/** One option that has changed. `from` or `to` is null if the option was not set. Durations are milliseconds. */
export interface OptionChange {
  /** Its path, such as `bulkhead.concurrency`. */
  readonly option: string
  /** The old value. */
  readonly from: Json
  /** The new value. */
  readonly to: Json
}

const isBranch = (value: Json): value is Readonly<Record<string, Json>> => typeof value === "object" && value !== null

const between = (from: Json, to: Json, option: string): ReadonlyArray<OptionChange> => {
  if (!isBranch(from) || !isBranch(to)) return from === to ? [] : [{ option, from, to }]
  return Object.keys({ ...from, ...to }).flatMap((key) =>
    between(from[key] ?? null, to[key] ?? null, option === "" ? key : `${option}.${key}`)
  )
}

export const changesBetween = (before: object, after: object): ReadonlyArray<OptionChange> =>
  between(toJson(before), toJson(after), "")

/** `showKey` hides a stage's own `key`. */
export const withKeysShown = (
  changes: ReadonlyArray<OptionChange>,
  showKey: (key: string) => string
): ReadonlyArray<OptionChange> => {
  const views = { key: (key: unknown) => (typeof key === "string" ? showKey(key) : null) }
  return changes.map(({ from, option, to }) => {
    const shown = (value: Json): Json => (option.endsWith(".key") ? views.key(value) : toJson(value, views))
    return { option, from: shown(from), to: shown(to) }
  })
}

export const describeChanges = (changes: ReadonlyArray<OptionChange>, showKey: (key: string) => string): string =>
  withKeysShown(changes, showKey)
    .map(({ from, option, to }) => `${option}: ${JSON.stringify(from)} -> ${JSON.stringify(to)}`)
    .join(", ")
