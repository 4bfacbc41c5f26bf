import { mkdirSync, readFileSync, rmSync, writeFileSync } from "node:fs"
import { resolve } from "node:path"
import { transformSync } from "esbuild"

const entries = {
  fetch: "Http/client/fetch.ts",
  server: "Http/server/index.ts",
  http: "Http/effect.ts",
  prometheus: "Telemetry/prometheus.ts"
}

const tsconfigRaw = { compilerOptions: { experimentalDecorators: true } }

let loaded = 0

/** Runs the code block of a doc that holds `marker`, against the source, and gives its exports. */
export const recipe = async (doc, marker) => {
  const blocks = [...readFileSync(`docs/${doc}`, "utf8").matchAll(/^```ts\n([^]*?)^```/gm)].map(([, code]) => code!)
  const [block, ...others] = blocks.filter((code) => code.includes(marker))
  if (block === undefined || others.length > 0) throw new Error(`${doc} must have one block with ${marker}`)
  const code = transformSync(block, { loader: "ts", tsconfigRaw }).code.replace(
    /"effect-resilience(?:\/(\w+))?"/g,
    (_, entry) => `"../src/${entries[entry] ?? "index.ts"}"`
  )
  const file = resolve(`.recipes/${process.pid}-${++loaded}.mjs`)
  mkdirSync(".recipes", { recursive: true })
  writeFileSync(file, code)
  return import(file).finally(() => rmSync(file))
}
