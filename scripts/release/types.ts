/** Every export, key, argument and string choice that a release declared is still declared. */
import { API } from "typescript/sync"
import { declarationsOf } from "./declarations.ts"
import type { Comparison, Verdict } from "./part.ts"

export const checkTypes = async ({ released, today }: Comparison): Promise<Verdict> => {
  const api = new API()
  try {
    const problems: Array<string> = []
    const seen = new Set<string>()
    let names = 0
    // Breadth first, so that a loss is named by its shortest path.
    const queue = [{ path: "", before: declarationsOf(api, released), after: declarationsOf(api, today) }]
    for (const { after, before, path } of queue) {
      const pair = `${before.id} ${after.id}`
      if (seen.has(pair)) continue
      seen.add(pair)
      const kept = after.members()
      for (const [label, member] of before.members()) {
        names++
        if (kept.has(label)) queue.push({ path: path + label, before: member, after: kept.get(label)! })
        else problems.push(`Gone: ${path}${label}`)
      }
    }
    if (names < 1000) problems.push("Too few names: the released declarations were not read in full")
    return { summary: `${names} declared names`, problems }
  } finally {
    api.close()
  }
}
