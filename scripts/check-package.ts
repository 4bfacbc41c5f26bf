/** Tries the package as a user gets it: packed, and installed in an empty project outside the checkout. */
import assert from "node:assert/strict"
import { execFileSync } from "node:child_process"
import { copyFileSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs"
import { tmpdir } from "node:os"
import { delimiter, join, resolve } from "node:path"
import { pathToFileURL } from "node:url"
import { buildSync, transformSync } from "esbuild"
import { checkBundles } from "./package/bundles.ts"
import { checkCommonJs } from "./package/commonjs.ts"

const root = resolve(".")
const scratch = mkdtempSync(join(tmpdir(), "resilience-package-"))
process.on("exit", () => rmSync(scratch, { recursive: true, force: true }))

// Without the checkout's own tools, "node" is the host's.
const env = {
  ...process.env,
  DENO_NO_UPDATE_CHECK: "1",
  DENO_DIR: join(scratch, "deno"),
  PATH: process.env
    .PATH!.split(delimiter)
    .filter((dir) => !dir.includes("node_modules"))
    .join(delimiter)
}
const run = (cwd: string, command: string, ...args: Array<string>): string => {
  try {
    return execFileSync(command, args, { cwd, env, encoding: "utf8", stdio: "pipe", timeout: 600_000 })
  } catch (error) {
    const { stderr, stdout } = error as { stdout?: string; stderr?: string }
    throw new Error(`${command} ${args.join(" ")}\n${stdout}${stderr}`)
  }
}

const project = (name: string, ...packages: Array<string>): string => {
  const dir = join(scratch, name)
  mkdirSync(dir)
  writeFileSync(
    join(dir, "package.json"),
    JSON.stringify({ name, type: "module", private: true, allowScripts: { bun: true, deno: true, node: true } })
  )
  run(dir, "npm", "install", "--no-audit", "--no-fund", ...packages)
  return dir
}

const manifest = JSON.parse(readFileSync("package.json", "utf8")) as {
  exports: object
  version: string
  peerDependencies: { effect: string }
}
const entries = Object.keys(manifest.exports)
  .filter((path) => !path.endsWith(".json"))
  .map((path) => `effect-resilience${path.slice(1)}`)
const everything = entries.map((entry, index) => `export * as entry${index} from "${entry}"`).join("\n")

run(root, "npm", "pack", "--pack-destination", scratch)
const tarball = join(scratch, `effect-resilience-${manifest.version}.tgz`)
console.log(run(root, process.execPath, "node_modules/.bin/publint", "--strict", tarball).trim())

const range = manifest.peerDependencies.effect
const lowest = /^(?:\^|~|>=)(\d+\.\d+\.\d+(?:-[\w.]+)?)(?: <\S+)?$/.exec(range)?.[1]
assert.ok(lowest !== undefined, `Cannot tell the lowest version of effect that ${range} allows`)

const effectIn = (app: string): string =>
  (JSON.parse(readFileSync(join(app, "node_modules/effect/package.json"), "utf8")) as { version: string }).version
const apps = [project("lowest", tarball, `effect@${lowest}`), project("newest", tarball)] as const
assert.equal(effectIn(apps[0]), lowest)

const runtimes = join(project("runtimes", "node@20", "bun@1", "deno@2"), "node_modules/.bin")
const named = (name: string, ...command: [string, ...Array<string>]): readonly [string, typeof command] => [
  `${name} ${/\d+\.\d+\.\d+/.exec(run(scratch, command[0], "--version"))![0]}`,
  command
]
const byVersion = new Map([
  ...["node", join(runtimes, "node"), process.execPath].map((node) => named("Node", node)),
  named("Bun", join(runtimes, "bun")),
  named("Deno", join(runtimes, "deno"), "run", "--allow-all", "--node-modules-dir=manual")
])
for (const app of apps) {
  writeFileSync(join(app, "entries.js"), everything)
  writeFileSync(join(app, "main.js"), transformSync(readFileSync("examples/outage.ts", "utf8"), { loader: "ts" }).code)
  copyFileSync("scripts/package/http.js", join(app, "http.js"))
  for (const [version, runtime] of byVersion) {
    run(app, ...runtime, "entries.js")
    run(app, ...runtime, "http.js")
    const output = run(app, ...runtime, "main.js")
    assert.match(output, /retry 1[^]*CIRCUIT OPEN[^]*fallback[^]*CIRCUIT CLOSED[^]*p99 ms/)
    assert.deepEqual(
      [...output.matchAll(/^ +protected +\d+ +\d+ +\d+ +(\d+)/gm)].map(([, failed]) => failed),
      ["0", "0", "0", "0", "0"],
      output
    )
    console.log(`The main job and the HTTP wrappers run on ${version}, with effect ${effectIn(app)}`)
  }
}

// With declarations on, a type that a user's export needs and cannot name is an error too.
const use = `${everything}
import { Effect } from "effect"
import { Backoff, CircuitBreakerLayer, Resilience, When } from "effect-resilience"
import { resilientFetch } from "effect-resilience/fetch"
import { resilientClient } from "effect-resilience/http"
import { limitHandler, limitMiddleware } from "effect-resilience/server"
export const users = Resilience.toPromise({ timeout: "2s", circuitBreaker: true, fallback: () => null })
export const length: Promise<number | null> = users.execute(({ attempt }) => attempt)
export const state = users.circuitBreaker.state()
export const policy = Resilience.standard({ retry: { collectErrors: true }, lock: true })
export const careful = Resilience.pipeline(Resilience.timeout("1s"), Resilience.retry(), Resilience.fallback(() => 0))
export const handled = Resilience.fallback(0, { when: When.tag("Gone") })
export const isGone = When.tag("Gone")
export const backoff = Backoff.exponential({ base: "1s" })
export const program = Effect.succeed(1).pipe(Resilience.circuitBreaker(), policy, careful, Effect.provide(CircuitBreakerLayer()))
export const wrappers = [resilientFetch(), resilientClient(), limitMiddleware({ bulkhead: { concurrency: 1 } }), limitHandler(() => new Response(), {})] as const
`
for (const [module, moduleResolution] of [
  ["node16", "node16"],
  ["nodenext", "nodenext"],
  ["esnext", "bundler"]
]) {
  const compilerOptions = {
    module,
    moduleResolution,
    target: "es2022",
    strict: true,
    declaration: true,
    outDir: "out",
    skipLibCheck: false,
    types: []
  }
  for (const app of apps) {
    writeFileSync(join(app, "use.ts"), use)
    writeFileSync(join(app, "tsconfig.json"), JSON.stringify({ compilerOptions, files: ["use.ts"] }))
    run(app, process.execPath, join(root, "node_modules/.bin/tsc"))
    console.log(`The types compile under ${moduleResolution}, with effect ${effectIn(app)}`)
  }
}

const bundle = (contents: string, app = apps[1]): Array<string> => {
  const { metafile, warnings } = buildSync({
    stdin: { contents, resolveDir: app },
    bundle: true,
    platform: "browser",
    format: "esm",
    write: false,
    metafile: true,
    // By default it is silent about code in node_modules.
    logOverride: { "import-is-undefined": "warning" }
  })
  assert.deepEqual(warnings, [])
  return Object.entries(Object.values(metafile.outputs)[0]!.inputs).flatMap(([file, { bytesInOutput }]) =>
    bytesInOutput > 0 ? (file.split("effect-resilience/dist/")[1] ?? []) : []
  )
}
const isPolicy = (file: string): boolean => !/^(?:Schedule|internal)\//.test(file)
assert.ok(bundle('export * from "effect-resilience"').some(isPolicy))
assert.deepEqual(bundle('export { Backoff, expBackoff } from "effect-resilience"').filter(isPolicy), [])
assert.ok(
  !bundle('import * as R from "effect-resilience/Resilience"; export default R.retry').some((file) =>
    file.startsWith("Layer/Cache")
  )
)
checkBundles(apps[0]!)
console.log("The root entry bundles for a browser, and Backoff alone brings no policy")

// The bundler warns of any member of an effect module that this version lacks, also on paths that did not run above.
bundle(everything, apps[0])
console.log(`Every entry point bundles with effect ${lowest}`)

const commonJs = project("commonjs", tarball, "jest@30", "typescript@5.9")
checkCommonJs(commonJs, [join(runtimes, "node"), process.execPath], entries, run)

const fromGit = project("git", `git+${pathToFileURL(root).href}`)
writeFileSync(join(fromGit, "entries.js"), everything)
run(fromGit, "node", "entries.js")
console.log("It installs from a git URL")
