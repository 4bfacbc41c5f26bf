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

/** For a log line. `showKey` hides a stage's own `key`. */
export const describeChanges = (changes: ReadonlyArray<OptionChange>, showKey: (key: string) => string): string => {
  const shown = (option: string, value: Json): string =>
    JSON.stringify(value, (name, each: unknown) =>
      typeof each === "string" && (name || option.split(".").at(-1)) === "key" ? showKey(each) : each
    )
  return changes.map(({ from, option, to }) => `${option}: ${shown(option, from)} -> ${shown(option, to)}`).join(", ")
}
