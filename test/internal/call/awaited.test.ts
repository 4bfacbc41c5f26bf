import { execFileSync } from "node:child_process"
import { buildSync } from "esbuild"
import { expect, it } from "vitest"

/** Prints what becomes of a call that a lock's holder makes in each way, twice, and the warnings. */
const program = `
import { Deferred, Effect, Fiber, Logger } from "effect"
import { Resilience } from "./src/index.ts"

const ways = { all: (job) => Effect.all([job], { concurrency: 2 }), child: Effect.forkChild, scoped: Effect.forkScoped }
const [seen, warnings] = [{}, []]
for (const [name, way] of [...Object.entries(ways), ...Object.entries(ways)]) {
  const [locked, done] = [Resilience.standard({ lock: true }), Deferred.makeUnsafe()]
  const holder = locked(Effect.andThen(way(Deferred.into(locked(Effect.succeed("ran")), done)), Effect.sleep(20)))
  seen[name] = await Effect.andThen(holder, Deferred.await(done)).pipe(
    Effect.catch((error) => Effect.succeed(error._tag)),
    Effect.scoped,
    Effect.provide(Logger.layer([Logger.make(({ message }) => warnings.push(String(message)))])),
    Effect.runPromise
  )
}
console.log(JSON.stringify({ ...seen, warnings }))`

/** Runs the program with an Effect in which one private field has another name. Our own source keeps the old name. */
const runWith = (renamed?: string) => {
  const stdin = { contents: program, resolveDir: process.cwd() }
  const bundle = buildSync({ stdin, bundle: true, format: "esm", write: false }).outputFiles[0]!.text
  const rename = (module) => (module.startsWith("src/") ? module : module.replaceAll(`.${renamed}`, ".renamed"))
  const input = bundle.replace(/(?<=^\/\/ )(?:.|\n(?!\/\/ ))*/gm, rename)
  expect(input === bundle).toBe(renamed === undefined)
  return JSON.parse(execFileSync(process.execPath, ["--input-type=module"], { input, encoding: "utf8" }))
}

it("the installed Effect has the private fields that tell background work from awaited work", () =>
  expect(runWith()).toEqual({ all: "LockError", child: "LockError", scoped: "ran", warnings: [] }))

it.each(["_parent", "_observers"])("if Effect renames %s, no nested call hangs, and there is one warning", (field) =>
  expect(runWith(field)).toEqual({
    all: "LockError",
    child: "LockError",
    scoped: "LockError",
    warnings: [expect.stringContaining("cannot tell background fibers")]
  })
)
