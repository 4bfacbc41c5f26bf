/** What each import costs in a bundle, and that a bundle with no Schema in it still gives the right errors. */
import assert from "node:assert/strict"
import { execFileSync } from "node:child_process"
import { gzipSync } from "node:zlib"
import { buildSync } from "esbuild"

/** In kB, gzipped. */
const budgets = [
  ["toPromise", "effect-resilience/Resilience", 114.5],
  ["resilientFetch", "effect-resilience/fetch", 122],
  ["circuitBreaker", "effect-resilience/Resilience", 44.5],
  ["retry", "effect-resilience/Resilience", 26],
  ["expBackoff", "effect-resilience", 17]
] as const

const rejected = `
import { toPromise } from "effect-resilience/Resilience"
const client = toPromise({ circuitBreaker: true })
await client.circuitBreaker.open()
export const error = await client.execute(() => 1).catch((error) => error)`

/** The public classes are loaded from outside the bundle, as a second copy. */
const judged = `
import assert from "node:assert/strict"
const { CircuitOpenError, LockError } = await import("effect-resilience")
const { error } = await import(process.argv[1])
assert.deepEqual([error instanceof Error, error instanceof CircuitOpenError, error instanceof LockError], [true, true, false])
assert.deepEqual([error._tag, error.name, error.reason], ["CircuitOpenError", "CircuitOpenError", "open"])`

export const checkBundles = (app: string): void => {
  const options = { bundle: true, minify: true, format: "esm", metafile: true } as const
  for (const [name, entry, most] of budgets) {
    const stdin = { contents: `export { ${name} } from "${entry}"`, resolveDir: app }
    const { metafile, outputFiles } = buildSync({ ...options, stdin, write: false })
    const kilobytes = gzipSync(outputFiles[0]!.contents).length / 1000
    assert.ok(kilobytes <= most, `A bundle of ${name} has ${kilobytes} kB, and may have ${most}`)
    const inputs = Object.entries(Object.values(metafile.outputs)[0]!.inputs)
    const hasSchema = inputs.some(([file, { bytesInOutput }]) => bytesInOutput > 0 && file.endsWith("/SchemaAST.js"))
    assert.ok(!hasSchema, `A bundle of ${name} has Effect's Schema`)
  }
  const outfile = `${app}/rejected.mjs`
  buildSync({ ...options, stdin: { contents: rejected, resolveDir: app }, outfile })
  execFileSync(process.execPath, ["--input-type=module", "-e", judged, outfile], { cwd: app, stdio: "inherit" })
  console.log("Each bundle is within its budget, and has no Schema")
}
