/** Runs test files, and gives the result of each test. */
import { relative } from "node:path"
import { startVitest } from "vitest/node"
import { isFromStub, SETUP_FILE } from "./stubs.ts"

export interface TestResult {
  readonly file: string
  /** Unique in its file: a name that repeats ends in ` #2`, ` #3` and so on. */
  readonly name: string
  /** It is `inside` if it failed only because it used one of the release's internals. */
  readonly state: "passed" | "failed" | "inside" | "skipped" | "pending"
  readonly errors: string
}

const describe = (errors: ReadonlyArray<unknown> = []): string =>
  (errors as ReadonlyArray<Error & { diff?: string }>)
    .map(({ diff, message, stack }) => [message, diff, stack?.match(/test\/\S+:\d+/)?.[0]].filter(Boolean).join("\n"))
    .join("\n")

const areFromStubs = (errors: ReadonlyArray<unknown> = []): boolean => errors.length > 0 && errors.every(isFromStub)

/**
 * `errors` are those outside any test: in loading a file, in a hook, or unhandled. `unloadable` are the files that use
 * an internal before they have declared their tests.
 */
export const runVitest = async (project: string, files: Array<string>) => {
  const cwd = process.cwd()
  // The tests start processes by relative paths. Under CI, they fail if there is no Redis.
  process.chdir(project)
  const vitest = await startVitest([], {
    include: files,
    setupFiles: [SETUP_FILE],
    watch: false,
    reporters: [{}],
    env: { CI: "true" }
  })
  await vitest.close()
  process.chdir(cwd)

  const tests: Array<TestResult> = []
  const unloadable: Array<string> = []
  const errors = [describe(vitest.state.getUnhandledErrors())]
  for (const module of vitest.state.getTestModules()) {
    const file = relative(project, module.moduleId)
    if (module.children.size === 0 && areFromStubs(module.errors())) {
      unloadable.push(file)
      continue
    }
    for (const suite of [module, ...module.children.allSuites()])
      if (suite.errors().length > 0) errors.push(`${file}\n${describe(suite.errors())}`)
    const seen = new Map<string, number>()
    for (const test of module.children.allTests()) {
      const count = (seen.get(test.fullName) ?? 0) + 1
      seen.set(test.fullName, count)
      const { errors, state } = test.result()
      tests.push({
        file,
        name: count > 1 ? `${test.fullName} #${count}` : test.fullName,
        state: state === "failed" && areFromStubs(errors) ? "inside" : state,
        errors: describe(errors)
      })
    }
  }
  return { tests, unloadable, errors: errors.filter(Boolean) }
}
