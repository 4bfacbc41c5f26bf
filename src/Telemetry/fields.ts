import { clip } from "../internal/text/text.ts"
import { describeChanges, type OptionChange } from "./changes.ts"
import type { Redactor } from "./redact.ts"
import type { ResilienceEvent } from "./Event.ts"

export type Attributes = Record<string, string | number | boolean>

/** An event's fields as flat values, for a log line or a span event. */
export const fieldsOf = ({ _tag, name, ...rest }: ResilienceEvent, redactor: Redactor): Attributes => {
  const fields: Attributes = { policy: name }
  for (const [key, value] of Object.entries(rest) as Array<[string, unknown]>) {
    if (key === "error" && value !== undefined) fields.error = redactor.error(value)
    else if (key === "key" && typeof value === "string") fields.key = redactor.key(value)
    else if (key === "changes") fields.changes = clip(describeChanges(value as Array<OptionChange>, redactor.key), 2000)
    else if (typeof value === "string") fields[key] = clip(value, 200)
    else if (typeof value === "number") fields[key] = Number.isFinite(value) ? value : String(value)
    else if (typeof value === "boolean") fields[key] = value
  }
  return fields
}
