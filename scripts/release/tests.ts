/** Runs a release's tests against today's build. Those in `excused.txt` must fail, and all others must pass. */
import { existsSync, globSync, readFileSync, writeFileSync } from "node:fs"
import { join } from "node:path"
import { type Excuse, excusesFor } from "./excuses.ts"
import type { Comparison, Verdict } from "./part.ts"
import { makeProject } from "./project.ts"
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

export const checkTests = async ({ filter = "", release, released }: Comparison): Promise<Verdict> => {
  const project = await makeProject(released)
  const files = globSync("test/**/*.test.ts", { cwd: project }).filter((file) => file.includes(filter))
  if (files.length === 0) throw new Error(`No released test file has "${filter}" in its name`)
  const excuses = excusesFor(release.commit).filter(
    ({ file }) => files.includes(file) || !existsSync(join(project, file))
  )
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
  for (const test of tests)
    if (test.state !== "passed" && !excused.has(test)) problems.push(report(`Not excused, and ${test.state}`, test))
  // It has more with a newer conformance suite.
  if (filter === "" ? tests.length < release.tests : tests.length === 0)
    problems.push(`${tests.length} tests ran, and the release has ${release.tests}`)

  const passed = tests.filter((test) => test.state === "passed" && !excused.has(test)).length
  return { summary: `${tests.length} ran, ${passed} passed, ${excused.size} excused`, problems }
}
