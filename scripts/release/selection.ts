/** Chooses which of a release's test files to run, so that CI runs each version of a file once. */
import { globSync } from "node:fs"
import { type Build, buildIn, root } from "./builds.ts"
import type { Excuse } from "./excuses.ts"
import { inputsOf } from "./inputs.ts"
import type { Comparison } from "./part.ts"

export interface Selection {
  readonly files: ReadonlyArray<string>
  /** The excuses for those files. */
  readonly excuses: ReadonlyArray<Excuse>
  /** How many files are left out because `npm test` or the check of a later release runs an identical one. */
  readonly repeated: number
  /** How many are left out because they import no entry point. */
  readonly internal: number
}

const testsOf = ({ dir }: Build, filter = ""): Array<string> =>
  globSync("test/**/*.test.ts", { cwd: dir }).filter((file) => file.includes(filter))

/** A file that the filter or an excuse names runs even if an identical one runs elsewhere. */
export const selectTests = ({ filter, history, released }: Comparison, excuses: ReadonlyArray<Excuse>): Selection => {
  const all = testsOf(released)
  if (all.length === 0) throw new Error("The release has no test files")
  if (history.every((release) => testsOf(release, filter).length === 0))
    throw new Error(`No released test file has "${filter}" in its path`)
  for (const { file, line } of excuses) if (!all.includes(file)) throw new Error(`An excuse matches no file: ${line}`)

  const later = filter === undefined ? [...history.slice(history.indexOf(released) + 1), buildIn(root)] : []
  const elsewhere = new Set(later.flatMap((build) => testsOf(build).map((file) => inputsOf(build, file).fingerprint)))
  const groups = Object.groupBy(testsOf(released, filter), (file) => {
    if (excuses.some((excuse) => excuse.file === file)) return "files"
    const { fingerprint, onlyInternals } = inputsOf(released, file)
    return onlyInternals ? "internal" : elsewhere.has(fingerprint) ? "repeated" : "files"
  })
  const { files = [], internal = [], repeated = [] } = groups
  return {
    files,
    excuses: excuses.filter(({ file }) => files.includes(file)),
    repeated: repeated.length,
    internal: internal.length
  }
}
