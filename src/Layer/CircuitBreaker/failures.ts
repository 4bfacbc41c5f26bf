/** An error may hold a whole response, and a policy may have 100,000 circuits. Only the latest few keep theirs whole. */
import { clueIn } from "../../internal/text/causes.ts"
import { clip } from "../../internal/text/text.ts"

const KEPT_WHOLE = 32
const LONGEST_TEXT = 300

interface Holder {
  lastFailure: unknown
}

const plainError = (fields: object | undefined): Record<string, unknown> =>
  Object.assign(Object.create(Error.prototype) as Record<string, unknown>, fields)

/** Stands for a result that `whenResult` chose. The result itself may be large, or secret. */
export const badResult = (result: unknown): unknown =>
  plainError({ name: "BadResult", message: "The result counted as a failure", ...clueIn(result) })

const summaryOf = (error: unknown): unknown => {
  if (typeof error === "string") return clip(error, LONGEST_TEXT)
  if (Object(error) !== error) return error
  const summary = plainError(clueIn(error))
  for (const field of ["_tag", "name", "message"]) {
    try {
      const text = (error as Record<string, unknown>)[field]
      if (typeof text === "string") summary[field] = clip(text, LONGEST_TEXT)
    } catch {
      // A getter that throws leaves its field out.
    }
  }
  return summary
}

export class RecentFailures {
  private readonly holders = new Set<Holder>()

  note(holder: Holder, error: unknown): void {
    holder.lastFailure = error
    this.holders.delete(holder)
    if (this.holders.add(holder).size <= KEPT_WHOLE) return
    const oldest = this.holders.values().next().value!
    this.holders.delete(oldest)
    oldest.lastFailure = summaryOf(oldest.lastFailure)
  }
}
