/** Reads `excused.txt`, whose head describes the format. */
import { readFileSync } from "node:fs"
import { releases } from "./releases.ts"

export interface Excuse {
  readonly line: string
  readonly file: string
  /** It may pass or fail as it stands, and only its edited form counts. */
  readonly flaky: boolean
  readonly matches: (name: string) => boolean
  readonly edit: { readonly from: string; readonly to: string } | undefined
}

export const excusesFor = (released: string): Array<Excuse> =>
  readFileSync(new URL("excused.txt", import.meta.url), "utf8")
    .split("\n")
    .filter((line) => line.trim() !== "" && !line.startsWith("#"))
    .flatMap((line) => {
      const [commit = "", file = "", name = "", reason = "", ...edit] = line.split(" | ").map((column) => column.trim())
      const isReleased = releases.includes(commit)
      const kind = /^(wrong|flaky): \S/.exec(reason)?.[1]
      const flaky = kind === "flaky"
      if (!isReleased || kind === undefined || (edit.length !== 2 && (edit.length !== 0 || flaky)))
        throw new Error(`excused.txt has a malformed line: ${line}`)
      if (commit !== released) return []
      return {
        line,
        file: `test/${file}`,
        flaky,
        matches: (test) => (name.endsWith("*") ? test.startsWith(name.slice(0, -1)) : test === name),
        edit: edit.length === 0 ? undefined : { from: edit[0]!, to: edit[1]! }
      }
    })
