/** Tries the package in a CommonJS project: under Jest with its defaults, through `require`, and with TypeScript 5. */
import assert from "node:assert/strict"
import { copyFileSync, readFileSync, writeFileSync } from "node:fs"
import { join } from "node:path"
import { checkEditor } from "./editor.ts"

type Run = (cwd: string, command: string, ...args: Array<string>) => string

const types = `import { CircuitOpenError, Resilience } from "effect-resilience"
import { resilientFetch } from "effect-resilience/fetch"
const users = Resilience.toPromise({ timeout: "2s", circuitBreaker: true, fallback: () => null })
export const length: Promise<number | null> = users.execute(({ attempt }) => attempt)
export const reasonOf = (error: unknown): string => (error instanceof CircuitOpenError ? error.reason : "")
export const response: Promise<Response> = resilientFetch()("http://localhost")
// @ts-expect-error
export const wrong: Promise<string> = users.execute(() => 1)
// @ts-expect-error
Resilience.toPromise({ retry: { retires: 3 } })
`

export const checkCommonJs = (
  app: string,
  nodes: ReadonlyArray<string>,
  entries: ReadonlyArray<string>,
  run: Run
): void => {
  writeFileSync(join(app, "package.json"), JSON.stringify({ private: true }))
  const required = entries.map((entry) => `require("${entry}")`).join("\n")
  const example = /^```js\n([^]*?)^```/m.exec(readFileSync("docs/testing.md", "utf8"))![1]!
  writeFileSync(join(app, "example.test.js"), `${example}\n${required}`)
  copyFileSync("scripts/package/classes.cjs", join(app, "classes.test.js"))
  writeFileSync(
    join(app, "one-copy.js"),
    `${required}
    const { RetryError } = require("effect-resilience")
    if (process.features.require_module) import("effect-resilience").then((esm) => require("assert").equal(esm.RetryError, RetryError))`
  )
  for (const node of nodes) {
    run(app, node, "node_modules/jest/bin/jest.js")
    run(app, node, "one-copy.js")
    run(app, node, "--no-experimental-require-module", "one-copy.js")
    console.log(`Jest and require load it on Node ${run(app, node, "--version").trim()}`)
  }

  writeFileSync(
    join(app, "use.ts"),
    `${entries.map((entry, index) => `export * as entry${index} from "${entry}"`).join("\n")}\n${types}`
  )
  for (const module of ["commonjs", "node16", "nodenext"]) {
    const compilerOptions = { module, target: "es2022", strict: true, noEmit: true, skipLibCheck: true, types: [] }
    writeFileSync(join(app, "tsconfig.json"), JSON.stringify({ compilerOptions, files: ["use.ts"] }))
    assert.equal(run(app, process.execPath, "node_modules/typescript/bin/tsc"), "")
    console.log(`TypeScript 5.9 finds the types from CommonJS, with module: ${module}`)
  }
  checkEditor(app)
}
