/** Compiles `src` in memory, changes one place in it, and bundles the result with the simulation. */
import { globSync, readFileSync } from "node:fs"
import { join } from "node:path"
import { build, transformSync } from "esbuild"
import type { Bug } from "./bugs.ts"

/** The JavaScript of each file, by its path. */
type Sources = ReadonlyMap<string, string>

const compiled: Sources = new Map(
  globSync(join(import.meta.dirname, "../../src/**/*.ts")).map((path) => [
    path,
    transformSync(readFileSync(path, "utf8"), { loader: "ts", target: "es2022" }).code
  ])
)

/** Matches the code however it is spaced. The compiler writes `undefined` as `void 0`. */
const patternOf = (code: string): RegExp => {
  const tokens = code.replaceAll("undefined", "void 0").match(/\w+|\S/g)!
  return new RegExp(tokens.map((token) => token.replace(/\W/, "\\$&")).join("\\s*"), "g")
}

/** The sources with the bug in them, or the reason why it has no one place. */
export const plant = ({ from, to, within = "" }: Bug): Sources | string => {
  const pattern = patternOf(from)
  const places = [...compiled].flatMap(([path, code]) =>
    path.replaceAll("\\", "/").includes(within) ? (code.match(pattern) ?? []).map(() => path) : []
  )
  if (places.length !== 1) return `\`${from}\` is in ${places.length} places of src`
  const [path] = places as [string]
  return new Map(compiled).set(
    path,
    compiled.get(path)!.replace(pattern, () => to)
  )
}

/** Gives `outfile`. */
export const bundleWith = async (sources: Sources, outfile: string): Promise<string> => {
  await build({
    entryPoints: [join(import.meta.dirname, "worker.ts")],
    outfile,
    bundle: true,
    format: "esm",
    platform: "node",
    logLevel: "error",
    plugins: [
      {
        name: "planted sources",
        setup: (bundler) =>
          bundler.onLoad({ filter: /\.ts$/ }, ({ path }) => {
            const contents = sources.get(path)
            return contents === undefined ? undefined : { contents, loader: "js" }
          })
      }
    ]
  })
  return outfile
}
