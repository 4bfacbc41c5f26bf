/** A project with a release's tests, in which its `src` leads only to today's entry points. */
import { cpSync, globSync, mkdirSync, mkdtempSync, symlinkSync, writeFileSync } from "node:fs"
import { dirname, join } from "node:path"
import { pathToFileURL } from "node:url"
import { type Build, installToday, root, scratch, sourceOf } from "./builds.ts"
import { SETUP_FILE, sourceGuard, stubOf } from "./stubs.ts"

export const makeProject = async (released: Build): Promise<string> => {
  const project = mkdtempSync(join(scratch, "tests-"))
  for (const path of ["test", "scripts", "docs", "tsconfig.json", "vitest.config.ts"])
    cpSync(join(released.dir, path), join(project, path), { recursive: true })
  writeFileSync(join(project, "package.json"), JSON.stringify({ type: "module" }))
  writeFileSync(join(project, SETUP_FILE), sourceGuard)
  // From node_modules, Vitest leaves the package to Node, so that it and effect load once.
  installToday(project)
  // Tests start these tools by their paths.
  for (const path of ["node_modules/.bin", "node_modules/jest"]) symlinkSync(join(root, path), join(project, path))

  const entryOf = new Map([...released.entries].map(([entry, files]) => [join(files.default), entry]))
  for (const built of globSync("dist/**/*.js", { cwd: released.dir })) {
    const source = sourceOf(built)
    const entry = entryOf.get(built)
    const names = Object.keys(await import(pathToFileURL(join(released.dir, built)).href))
    mkdirSync(dirname(join(project, source)), { recursive: true })
    writeFileSync(join(project, source), entry === undefined ? stubOf(source, names) : `export * from "${entry}"\n`)
  }
  return project
}
