/** Runs a release's tests against today's build. Each must pass, unless it uses internals or `excused.txt` lists it. */
import { readFileSync, writeFileSync } from "node:fs"
import { join } from "node:path"
import { type Excuse, excusesFor } from "./excuses.ts"
import type { Comparison, Verdict } from "./part.ts"
import { makeProject } from "./project.ts"
import { selectTests } from "./selection.ts"
import { runVitest, type TestResult } from "./vitest.ts"

const editedName = (file: string): string => file.replace(/\.test\.ts$/, ".edited.test.ts")

/** Writes a copy of the file with its excuses' edits, if they have any, and gives the copy's name. */
const writeEdited = (project: string, file: string, excuses: ReadonlyArray<Excuse>): Array<string> => {
  const edits = excuses.flatMap((excuse) => (excuse.file === file ? (excuse.edit ?? []) : []))
  if (edits.length === 0) return []
  let code = readFileSync(join(project, file), "utf8")
  for (const { from, to } of edits) {
    const pieces = code.split(from)
    if (pieces.length !== 2) throw new Error(`excused.txt edits code that is not in ${file} exactly once: ${from}`)
    code = pieces.join(to)
  }
  writeFileSync(join(project, editedName(file)), code)
  return [editedName(file)]
}

const report = (what: string, { errors, file, name }: TestResult): string =>
  `${what}: ${file.slice("test/".length)} | ${name}\n${errors.replace(/^/gm, "  ")}`.trimEnd()

export const checkTests = async (comparison: Comparison): Promise<Verdict> => {
  const { excuses, files, internal, repeated } = selectTests(comparison, excusesFor(comparison.released.commit))
  const leftOut = `left out: ${repeated} files that run elsewhere, ${internal} that test only internals`
  if (files.length === 0) return { summary: `nothing to run; ${leftOut}`, problems: [] }

  const project = await makeProject(comparison.released)
  const run = await runVitest(project, [...files, ...files.flatMap((file) => writeEdited(project, file, excuses))])
  const tests = run.tests.filter(({ file }) => files.includes(file))

  const problems = [...run.errors]
  const excused = new Set<TestResult>()
  for (const { edit, file, flaky, line, matches } of excuses) {
    const matched = tests.filter((test) => test.file === file && matches(test.name))
    if (matched.length === 0) problems.push(`An excuse matches no test: ${line}`)
    for (const test of matched) {
      excused.add(test)
      if (test.state !== "failed" && !flaky) problems.push(report(`Excused, but ${test.state}`, test))
    }
    if (edit === undefined) continue
    const edited = run.tests.filter((test) => test.file === editedName(file) && matches(test.name))
    if (edited.length !== matched.length) problems.push(`An edit changes which tests there are: ${line}`)
    for (const test of edited)
      if (test.state !== "passed") problems.push(report(`Edited, and still ${test.state}`, test))
  }
  const groups = Object.groupBy(tests, (test) => (excused.has(test) ? "excused" : test.state))
  const { failed = [], inside = [], passed = [], pending = [], skipped = [] } = groups
  for (const test of [...failed, ...pending, ...skipped]) problems.push(report(`Not excused, and ${test.state}`, test))
  for (const file of files)
    if (!run.unloadable.includes(file) && !tests.some((test) => test.file === file))
      problems.push(`No test ran in ${file}`)

  const counts = `${passed.length} passed, ${inside.length} used internals, ${excused.size} excused`
  const unloadable = run.unloadable.map((file) => `; ${file} needs internals to load`).join("")
  return { summary: `${tests.length} ran in ${files.length} files, ${counts}; ${leftOut}${unloadable}`, problems }
}
