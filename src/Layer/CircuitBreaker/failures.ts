/** An error may hold a whole response, and a policy may have 100,000 circuits. Only the latest few keep theirs whole. */
import { clip } from "../../internal/text/text.ts"

const KEPT_WHOLE = 32
const LONGEST_TEXT = 300

interface Holder {
  lastFailure: unknown
}

const summaryOf = (error: unknown): unknown => {
  if (typeof error === "string") return clip(error, LONGEST_TEXT)
  if (Object(error) !== error) return error
  const summary = Object.create(Error.prototype) as Record<string, unknown>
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
