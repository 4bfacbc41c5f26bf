/** The builds to compare, in a temporary folder from which the checkout's dependencies resolve. */
import { execFileSync, spawnSync } from "node:child_process"
import { cpSync, mkdirSync, mkdtempSync, readFileSync, realpathSync, rmSync, symlinkSync } from "node:fs"
import { tmpdir } from "node:os"
import { join, resolve } from "node:path"
import { pathToFileURL } from "node:url"

export interface Build {
  /** The folder of its package.json. */
  readonly dir: string
  /** The files of each entry point, by the name that a program imports. */
  readonly entries: ReadonlyMap<string, { readonly types: string; readonly default: string }>
}

export interface Release extends Build {
  readonly commit: string
}

export const root = resolve(import.meta.dirname, "../..")
export const scratch = realpathSync(mkdtempSync(join(tmpdir(), "resilience-release-")))
process.on("exit", () => rmSync(scratch, { recursive: true, force: true }))
symlinkSync(join(root, "node_modules"), join(scratch, "node_modules"))

/** The source file from which a file in `dist` was built. */
export const sourceOf = (built: string): string => join(built).replace(/^dist(.*)\.js$/, "src$1.ts")

export const buildIn = (dir: string): Build => {
  const { exports } = JSON.parse(readFileSync(join(dir, "package.json"), "utf8")) as {
    exports: Record<string, { types: string | { default: string }; default: string }>
  }
  const entries = Object.entries(exports)
    .filter(([path]) => !path.endsWith(".json"))
    .map(([path, { default: module, types }]) => {
      const files = { default: module, types: typeof types === "string" ? types : types.default }
      return [`effect-resilience${path.slice(1)}`, files] as const
    })
  return { dir, entries: new Map(entries) }
}

export const buildRelease = (commit: string): Release => {
  if (spawnSync("git", ["cat-file", "-e", `${commit}^{commit}`], { cwd: root }).status !== 0)
    throw new Error(`The git history lacks the released commit ${commit}. In a shallow clone: git fetch --unshallow`)
  const dir = join(scratch, commit)
  mkdirSync(dir)
  execFileSync("git", ["archive", "--output", `${dir}.tar`, commit], { cwd: root })
  execFileSync("tar", ["-xf", `${dir}.tar`, "-C", dir])
  execFileSync(join(root, "node_modules/.bin/tsc"), ["-p", "tsconfig.build.json"], { cwd: dir, stdio: "inherit" })
  return { ...buildIn(dir), commit }
}

/** Puts the checkout's build where an install in `project` would. */
export const installToday = (project: string): Build => {
  const dir = join(project, "node_modules/effect-resilience")
  for (const path of ["package.json", "dist"]) cpSync(join(root, path), join(dir, path), { recursive: true })
  return buildIn(dir)
}

export const load = async <Module>({ dir, entries }: Build, entry: string): Promise<Module> => {
  const files = entries.get(entry)
  if (files === undefined) throw new Error(`The entry point ${entry} has gone`)
  return (await import(pathToFileURL(join(dir, files.default)).href)) as Module
}
