/** Runs worker.js under workerd, the runtime of Cloudflare Workers, with and without Node's APIs. */
import assert from "node:assert/strict"
import { setTimeout as sleep } from "node:timers/promises"
import { buildSync } from "esbuild"
import { Miniflare } from "miniflare"
import { serve } from "../../examples/serve.ts"

type Get = (path: string) => Promise<string>

const together = (count: number, get: () => Promise<string>): Promise<Array<string>> =>
  Promise.all(Array.from({ length: count }, async (_, index) => (await sleep(5 * index), get())))

const all = (count: number, value: string): Array<string> => Array.from({ length: count }, () => value)

const stats = async (
  get: Get,
  of: string
): Promise<{ most: number; runs: number; finished: number; heard: Array<string> }> =>
  JSON.parse(await get(`stats?of=${of}`))

const tries = new Map<string, number>()
const upstream = await serve((request, response) => {
  const count = (tries.get(request.url!) ?? 0) + 1
  tries.set(request.url!, count)
  if (count === 1) response.writeHead(503).end()
  else response.end("ok")
})

const exclusive = ["bulkhead", "adaptive", "sharedBulkhead", "lock"]
const limiters = ["limiter", "sharedLimiter"]
const sharing = ["singleFlight", "cache"]

const scenarios: Array<readonly [string, (get: Get) => Promise<void>]> = []
const each = (names: Array<string>, what: string, run: (get: Get, name: string) => Promise<void>): void =>
  names.forEach((name) => scenarios.push([`${name}: ${what}`, (get) => run(get, name)]))

each(["timeout", "hedge"], "overlapping requests each time out", async (get, name) =>
  assert.deepEqual(await together(8, () => get(`overlap/${name}?ms=60000`)), all(8, "TimeoutError"))
)

each([...exclusive, ...limiters, "layer"], "requests wait their turn", async (get, name) => {
  assert.deepEqual(await together(6, () => get(`overlap/${name}?ms=40`)), all(6, "ok"))
  if (exclusive.includes(name)) assert.equal((await stats(get, `overlap/${name}`)).most, 1)
})

each(sharing, "requests share one run", async (get, name) => {
  assert.deepEqual(await together(6, () => get(`overlap/${name}?ms=2500`)), all(6, "ok"))
  assert.equal((await stats(get, `overlap/${name}`)).runs, 1)
})

each(
  [...exclusive, ...limiters, ...sharing, "layer"],
  "killed holders and waiters block nobody for good",
  async (get, name) => {
    assert.deepEqual(await together(3, () => get(`kill/${name}?ms=60000&leave`)), all(3, "left"))
    assert.deepEqual(await together(3, () => get(`kill/${name}?ms=10`)), all(3, "ok"))
  }
)

each(["bulkheadWithoutQueue"], "the first request after a killed holder is served", async (get, name) => {
  await get(`kill/${name}?ms=60000&leave`)
  await sleep(2000)
  assert.equal(await get(`kill/${name}`), "ok")
})

each(["breaker", "healthCheck"], "a killed probe gives its slot back", async (get, name) => {
  assert.equal(await get(`kill/${name}?fail`), "Error")
  await sleep(20)
  await get(`kill/${name}?ms=60000&leave`)
  await sleep(2000)
  assert.equal(await get(`kill/${name}`), "ok")
})

each(["listener"], "one that was killed at work hears later events", async (get, name) => {
  await get(`kill/${name}?key=first`)
  await get(`kill/${name}?key=second&linger`)
  assert.ok((await stats(get, "")).heard.includes("second"))
})

each(
  ["staleCache"],
  "a result is refreshed though every request ends before a background run could",
  async (get, name) => {
    for (let request = 0; request < 8; request++) await get(`kill/${name}?ms=50`).then(() => sleep(400))
    assert.ok((await stats(get, `kill/${name}`)).finished > 1)
  }
)

each(["effect", "handler"], "requests wait their turn", async (get, name) =>
  assert.deepEqual(await together(6, () => get(name)), all(6, "ok"))
)

each(["fetch"], "requests wait their turn and are retried", async (get, name) =>
  assert.deepEqual(await together(4, () => get(`${name}?url=${upstream.url}/${Math.random()}`)), all(4, "ok"))
)

/** Alone, since it stalls every other request. */
const stall = async (get: Get): Promise<void> => {
  const holder = get("stall/lock?ms=6000")
  await sleep(100)
  const answers = [
    holder,
    get("stall/lock"),
    get("stall/timeout?spin=1500000000"),
    sleep(200).then(() => get("stall/lock"))
  ]
  const [first, second, , third] = await Promise.all(answers)
  assert.deepEqual([first, second, third, (await stats(get, "stall/lock")).most], ["ok", "ok", "ok", 1])
}

const { outputFiles } = buildSync({
  entryPoints: ["scripts/workers/worker.js"],
  bundle: true,
  format: "esm",
  platform: "browser",
  write: false
})

const problems: Array<string> = []
for (const compatibilityFlags of [[], ["nodejs_compat"]]) {
  const runtime = new Miniflare({
    modules: [{ type: "ESModule", path: "worker.js", contents: outputFiles[0]!.text }],
    compatibilityDate: "2026-04-01",
    compatibilityFlags,
    cf: false,
    telemetry: { enabled: false },
    host: "127.0.0.1",
    // It warns each time that a promise of a killed request is resolved.
    handleStructuredLogs: ({ message }) => {
      if (!/different request context|^\s*at /.test(message)) console.error(message)
    }
  })
  const base = await runtime.ready
  const get: Get = async (path) =>
    (await fetch(new URL(path, base), { headers: { connection: "close" }, signal: AbortSignal.timeout(60_000) })).text()
  const run = ([name, scenario]: (typeof scenarios)[number]): Promise<unknown> =>
    scenario(get).catch((error: Error) => problems.push(`[${compatibilityFlags.join()}] ${name}\n${error.message}`))
  await Promise.all(scenarios.map(run))
  await run(["lock: a stall does not pass for a killed holder", stall])
  await runtime.dispose()
}
upstream.close()
if (problems.length > 0) throw new Error(problems.join("\n\n"))
console.log(`${scenarios.length + 1} scenarios hold under workerd, with and without nodejs_compat`)
