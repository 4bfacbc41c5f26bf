/** A project with a release's tests, in which its `src` leads only to today's entry points. */
import { cpSync, globSync, mkdirSync, mkdtempSync, symlinkSync, writeFileSync } from "node:fs"
import { dirname, join } from "node:path"
import { pathToFileURL } from "node:url"
import { type Build, installToday, root, scratch } from "./builds.ts"

/** A module with these exports, each of which throws at any use. */
const stubOf = (file: string, names: ReadonlyArray<string>): string => `
const stub = (name) => {
  const refuse = () => { throw new Error(name + " of ${file} is not public") }
  return new Proxy(function () {}, new Proxy({}, { get: () => refuse }))
}
${names.map((name) => `export const ${name} = stub("${name}")`).join("\n")}
`

export const makeProject = async (released: Build): Promise<string> => {
  const project = mkdtempSync(join(scratch, "tests-"))
  for (const path of ["test", "scripts", "tsconfig.json", "vitest.config.ts"])
    cpSync(join(released.dir, path), join(project, path), { recursive: true })
  writeFileSync(join(project, "package.json"), JSON.stringify({ type: "module" }))
  // From node_modules, Vitest leaves the package to Node, so that it and effect load once.
  installToday(project)
  symlinkSync(join(root, "node_modules/.bin"), join(project, "node_modules/.bin"))

  const entryOf = new Map([...released.entries].map(([entry, files]) => [join(files.default), entry]))
  for (const built of globSync("dist/**/*.js", { cwd: released.dir })) {
    const source = built.replace(/^dist(.*)\.js$/, "src$1.ts")
    const entry = entryOf.get(built)
    const names = Object.keys(await import(pathToFileURL(join(released.dir, built)).href))
    mkdirSync(dirname(join(project, source)), { recursive: true })
    writeFileSync(join(project, source), entry === undefined ? stubOf(source, names) : `export * from "${entry}"\n`)
  }
  return project
}
