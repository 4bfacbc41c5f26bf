/** Finds what a test file depends on, apart from the library: its support code, fixtures and docs. */
import { createHash } from "node:crypto"
import { globSync, readFileSync, statSync } from "node:fs"
import { dirname, join } from "node:path"
import { type Build, sourceOf } from "./builds.ts"

export interface Inputs {
  /** Equal for two test files if they and all that they depend on have the same text, wherever each file lies. */
  readonly fingerprint: string
  /** The test imports internal modules and no entry point, so it says nothing about the public API. */
  readonly onlyInternals: boolean
}

/** A string that could be a path, or the start of a template up to its first `${`. */
const PATH = /(?<=["'`])[\w./-]+(?=["'`]|\$\{)/g
const CODE = /\.[cm]?[jt]s$/
const INPUT_FOLDERS = /^(?:test|scripts|docs|examples|bench)\//

/** The file at `path`, or every file in the folder there. */
const filesAt = (dir: string, path: string): Array<string> => {
  if (!INPUT_FOLDERS.test(path)) return []
  const kindOf = (file: string) => statSync(join(dir, file), { throwIfNoEntry: false })
  if (kindOf(path.replace(/\/$/, ""))?.isFile()) return [path.replace(/\/$/, "")]
  return globSync(join(path, "**"), { cwd: dir })
    .filter((file) => kindOf(file)?.isFile())
    .sort()
}

/**
 * Follows every string that names a file or a folder, from the file that holds the string or from the project's root.
 * That covers imports, files that are read and programs that are started. A string that only looks like a path adds
 * an input too many, which at worst makes a test run twice.
 */
export const inputsOf = ({ dir, entries }: Build, test: string): Inputs => {
  const entryOf = new Map([...entries].map(([entry, files]) => [sourceOf(files.default), entry]))
  const hash = createHash("sha256")
  const uses = { entry: false, internal: false }
  // It grows during the loop. A file's position here stands for its path.
  const files = [test]
  const positionOf = (file: string): number => (files.includes(file) ? files.indexOf(file) : files.push(file) - 1)

  for (const file of files) {
    const withoutLocation = (path: string): string => {
      const beside = join(dirname(file), path)
      if (entries.has(path) || entryOf.has(beside)) {
        uses.entry = true
        return entryOf.get(beside) ?? path
      }
      if (/^src\/.*\.ts$/.test(beside)) {
        uses.internal = true
        return "<internal>"
      }
      // A bare word, such as "client", is seldom meant as a folder.
      if (!/^[\w.].*[./]|^\.\/$/.test(path)) return path
      const found = [beside, path].flatMap((candidate) => filesAt(dir, candidate))
      return found.length === 0 ? path : `<${found.map(positionOf).join()}>`
    }
    const text = readFileSync(join(dir, file), "utf8")
    // The examples in a doc import the package by its name.
    if (file.endsWith(".md")) uses.entry = true
    hash.update(JSON.stringify(CODE.test(file) ? text.replace(PATH, withoutLocation) : text))
  }
  return { fingerprint: hash.digest("hex"), onlyInternals: uses.internal && !uses.entry }
}
