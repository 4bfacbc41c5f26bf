import { describeError, errorType } from "./json.ts"
import { withClue } from "../internal/text/causes.ts"
import { clip } from "../internal/text/text.ts"

/** Gives what logs, spans and health show in place of a key, or of an error's name and message. */
export type Redact = (text: string, kind: "key" | "error") => string

/** How keys and errors are put into words. */
export interface Redactor {
  readonly key: (key: string) => string
  readonly error: (error: unknown) => string
}

const HIDDEN = "[redacted]"

export const unredacted: Redactor = {
  key: (key) => clip(key, 200),
  error: (error) => withClue(describeError(error), error)
}

export const redactorOf = (redact: boolean | Redact = false): Redactor => {
  if (redact === false) return unredacted
  if (redact === true)
    return { key: (key) => key && HIDDEN, error: (error) => withClue(errorType(error) ?? HIDDEN, error) }
  const apply: Redact = (text, kind) => {
    try {
      const shown: unknown = redact(text, kind)
      return typeof shown === "string" ? clip(shown, 300) : HIDDEN
    } catch {
      return HIDDEN
    }
  }
  return {
    key: (key) => key && apply(key, "key"),
    error: (error) => apply(withClue(describeError(error, 10_000), error), "error")
  }
}
