/**
 * Adds `dist/node`: the same modules joined into a few files, since Node spends more on finding a file than on running it.
 * Bundlers get the separate modules, from which they can drop more.
 */
import { readFileSync } from "node:fs"
import { posix } from "node:path"
import { buildSync } from "esbuild"

const { exports } = JSON.parse(readFileSync("package.json", "utf8")) as {
  exports: Record<string, { readonly node?: { readonly default: string }; readonly default: string }>
}

buildSync({
  entryPoints: Object.values(exports).flatMap(({ default: module, node }) =>
    node === undefined ? [] : [{ in: module, out: posix.basename(node.default, ".js") }]
  ),
  outdir: "dist/node",
  bundle: true,
  splitting: true,
  // With the root in every entry point, all of it lands in one shared file.
  inject: ["dist/index.js"],
  ignoreAnnotations: true,
  treeShaking: false,
  packages: "external",
  format: "esm",
  platform: "neutral",
  target: "es2022"
})
