/**
 * Adds to `dist` what projects need that cannot load ES modules, such as Jest's:
 * - `cjs`: one bundle with Effect inlined, and a file for each entry point, so that all of them share their classes.
 * - `node10`: the declarations for TypeScript's old resolution, which finds Effect's only by their paths.
 */
import { globSync, mkdirSync, readFileSync, writeFileSync } from "node:fs"
import { posix } from "node:path"
import { buildSync } from "esbuild"

interface Conditions {
  readonly require?: string
  readonly default: string
}

const write = (file: string, text: string): void => {
  mkdirSync(posix.dirname(file), { recursive: true })
  writeFileSync(file, text)
}

const { exports } = JSON.parse(readFileSync("package.json", "utf8")) as { exports: Record<string, Conditions> }
const entries = Object.values(exports).flatMap(({ default: module, require }) =>
  require === undefined ? [] : [{ module, name: posix.basename(require, ".cjs") }]
)

buildSync({
  stdin: {
    contents: entries.map(({ module, name }) => `export * as ${name} from "${module}"`).join("\n"),
    resolveDir: "."
  },
  outfile: "dist/cjs/bundle.cjs",
  bundle: true,
  format: "cjs",
  platform: "neutral",
  target: "es2022",
  logOverride: { "empty-import-meta": "silent" }
})
for (const notice of ["LICENSE", "THIRD_PARTY_NOTICES.md"])
  write(`dist/cjs/EFFECT_${notice}`, readFileSync(`node_modules/effect/${notice}`, "utf8"))

for (const { module, name } of entries) {
  // The copy has plain properties, which `jest.spyOn` can replace.
  write(
    `dist/cjs/${name}.cjs`,
    `Object.defineProperty(exports, "__esModule", { value: true })\nObject.assign(exports, require("./bundle.cjs").${name})\n`
  )
  write(
    `dist/cjs/${name}.d.cts`,
    `// @ts-ignore Before TypeScript 5.8, or under node16, this is thought to load an ES module.\nexport * from "${posix.relative("dist/cjs", module)}"\n`
  )
}

for (const file of globSync("**/*.d.ts", { cwd: "dist" })) {
  const text = readFileSync(`dist/${file}`, "utf8")
  write(`dist/node10/${file}`, text.replace(/(from |import\()"effect\//g, '$1"effect/dist/'))
}
