/** Reads `excused.txt`, whose head describes the format. */
import { readFileSync } from "node:fs"
import { releases } from "./releases.ts"

export interface Excuse {
  readonly line: string
  readonly file: string
  readonly matches: (name: string) => boolean
  readonly edit: { readonly from: string; readonly to: string } | undefined
}

export const excusesFor = (released: string): Array<Excuse> =>
  readFileSync(new URL("excused.txt", import.meta.url), "utf8")
    .split("\n")
    .filter((line) => line.trim() !== "" && !line.startsWith("#"))
    .flatMap((line) => {
      const [commit, file = "", name = "", reason = "", ...edit] = line.split(" | ").map((column) => column.trim())
      const isReleased = releases.some((release) => release.commit === commit)
      if (!isReleased || !/^(?:inside|wrong): \S/.test(reason) || (edit.length !== 0 && edit.length !== 2))
        throw new Error(`excused.txt has a malformed line: ${line}`)
      if (commit !== released) return []
      return {
        line,
        file: `test/${file}`,
        matches: (test) => (name.endsWith("*") ? test.startsWith(name.slice(0, -1)) : test === name),
        edit: edit.length === 0 ? undefined : { from: edit[0]!, to: edit[1]! }
      }
    })
