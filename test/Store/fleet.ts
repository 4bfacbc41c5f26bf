/** What four real processes must do on any store. */
import { fork } from "node:child_process"
import { once } from "node:events"
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { afterAll, beforeAll, expect, it, onTestFinished } from "vitest"
import { eventually, tally } from "../support/index.ts"

const startReplica = async (library, where) => {
  const child = fork(new URL("replica.ts", import.meta.url), [library, ...where.map(String)], { execArgv: [] })
  await once(child, "message")
  const waiting = new Map()
  child.on("message", ({ id, result }: any) => waiting.get(id)(result))
  const ask = (action, args = {}): Promise<any> =>
    new Promise((resolve) => {
      const id = waiting.size + 1
      waiting.set(id, resolve)
      child.send({ id, action, ...args })
    })
  return { ask, kill: () => (child.kill("SIGKILL"), once(child, "exit")) }
}

const newLog = () => {
  const dir = mkdtempSync(join(tmpdir(), "resilience-log-"))
  onTestFinished(() => rmSync(dir, { recursive: true }))
  const log = join(dir, "log")
  writeFileSync(log, "")
  return { log, lines: () => readFileSync(log, "utf8").split("\n").filter(Boolean) }
}

const peakOf = (lines) =>
  lines.reduce(
    ([inside, peak], line) => (line.startsWith("in") ? [inside + 1, Math.max(peak, inside + 1)] : [inside - 1, peak]),
    [0, 0]
  )[1]
const tokensOf = (lines) => lines.filter((line) => line.startsWith("in")).map((line) => Number(line.slice(3)))
const isRising = (tokens) => tokens.every((token, index) => index === 0 || token > tokens[index - 1])

/** `where` gives the arguments with which a replica finds the store. Each outage is a function to begin it and one to end it. */
export const fleetTests = (libraries, where, outages, healthy = async () => {}) => {
  let fleet: Array<Awaited<ReturnType<typeof startReplica>>> = []
  const replicaOf = (library) => startReplica(library, where())
  beforeAll(async () => void (fleet = await Promise.all(libraries.map(replicaOf))))
  afterAll(() => Promise.all(fleet.map(({ kill }) => kill())))

  const all = async (args) => (await Promise.all(fleet.map(({ ask }) => ask("call", args)))).flat()
  const circuits = (spec) =>
    Promise.all(
      fleet.map(async ({ ask }) => (await ask("control", { spec, handle: "circuitBreaker", method: "state" }))._tag)
    )
  const replace = async (index) => {
    await fleet[index]!.kill()
    fleet[index] = await replicaOf(libraries[index])
  }

  it.each(["token-bucket", "leaky-bucket", "fixed-window", "sliding-window"])(
    "%s admits exactly the limit",
    async (algorithm) => {
      const spec = {
        name: algorithm,
        rateLimit: { algorithm, limit: 50, per: "30 days", shared: true, onStoreError: "fail" }
      }
      const admitted = algorithm === "leaky-bucket" ? 1 : 50
      for (const key of ["a", "b", "c"])
        expect(tally(await all({ spec, key, count: 100 }))).toEqual({
          ok: admitted,
          "RateLimitError:limit": 400 - admitted
        })
    }
  )

  it("waiters in all processes get their turn", async () => {
    const spec = {
      name: "waiting",
      rateLimit: { limit: 5, per: 100, maxWait: "30s", shared: true, onStoreError: "fail" }
    }
    expect(tally(await all({ spec, count: 10 }))).toEqual({ ok: 40 })
  })

  it("a lock never has two holders, and its tokens rise", async () => {
    const { lines, log } = newLog()
    expect(tally(await all({ spec: { name: "lock", lock: { shared: true } }, count: 15, millis: 2, log }))).toEqual({
      ok: 60
    })
    expect([peakOf(lines()), isRising(tokensOf(lines()))]).toEqual([1, true])
  })

  it("a bulkhead holds across processes", async () => {
    const { lines, log } = newLog()
    const spec = { name: "bulkhead", bulkhead: { concurrency: 3, queue: 20, shared: true, onStoreError: "fail" } }
    expect([tally(await all({ spec, count: 6, millis: 100, log })), peakOf(lines())]).toEqual([{ ok: 24 }, 3])
  })

  it.each(["lock", "bulkhead"])(
    "a live holder of a %s keeps it past its ttl, and a killed one loses it",
    async (stage) => {
      const { lines, log } = newLog()
      const spec = {
        name: `killed ${stage}`,
        [stage]: { shared: true, ttl: "1.5s", ...(stage === "bulkhead" && { concurrency: 1, queue: 1 }) }
      }
      void fleet[0]!.ask("call", { spec, millis: 600_000, log })
      await eventually(() => expect(lines()).toHaveLength(1))
      const next = fleet[1]!.ask("call", { spec, log })
      await new Promise((resolve) => setTimeout(resolve, 2500))
      expect(lines()).toHaveLength(1)
      await replace(0)
      expect(await next).toEqual(["ok"])
    }
  )

  it("a trip reaches all, the fleet makes one probe, and a killed process's isolation lapses", async () => {
    const spec = { name: "breaker", circuitBreaker: { consecutiveFailures: 1, openFor: "3s", shared: true } }
    await all({ spec })
    await fleet[0]!.ask("call", { spec, fail: true })
    await eventually(async () => expect(await circuits(spec)).toEqual(Array(4).fill("Open")))
    await eventually(async () => expect(await circuits(spec)).toEqual(Array(4).fill("HalfOpen")))
    expect(tally(await all({ spec, count: 10, millis: 1500 }))).toEqual({ ok: 1, "CircuitOpenError:half-open": 39 })
    await eventually(async () => expect(await circuits(spec)).toEqual(Array(4).fill("Closed")))
    await fleet[2]!.ask("control", { spec, handle: "circuitBreaker", method: "isolate" })
    await eventually(async () => expect(await circuits(spec)).toEqual(Array(4).fill("Isolated")))
    await replace(2)
    await eventually(async () => expect(await circuits(spec)).toEqual(Array(4).fill("Closed")))
  })

  it.each(Object.keys(outages))("everything recovers after the store is %s", async (outage) => {
    const [begin, end] = outages[outage]
    const { lines, log } = newLog()
    const limiter = { name: `limiter ${outage}`, rateLimit: { limit: 5, per: "30 days", shared: true } }
    const lock = { name: `lock ${outage}`, lock: { shared: true, ttl: "3s" } }
    const breaker = {
      name: `breaker ${outage}`,
      circuitBreaker: { consecutiveFailures: 1, openFor: "1h", shared: true }
    }
    await Promise.all([all({ spec: limiter }), all({ spec: lock, log }), all({ spec: breaker })])
    await Promise.all(fleet.map(({ ask }) => ask("events")))
    if (begin) {
      await begin()
      const [limited, locked, guarded] = await Promise.all([
        all({ spec: limiter, key: "during", count: 8 }),
        all({ spec: lock }),
        all({ spec: breaker })
      ]).finally(end)
      expect([tally(limited), tally(locked), tally(guarded)]).toEqual([
        { ok: 20, "RateLimitError:limit": 12 },
        { "LockError:store-failed": 4 },
        { ok: 4 }
      ])
    } else await end()
    await healthy()

    let round = 0
    await eventually(async () =>
      expect(tally(await all({ spec: limiter, key: `after ${round++}`, count: 8 }))).toEqual({
        ok: 5,
        "RateLimitError:limit": 27
      })
    )
    await eventually(async () => expect(tally(await all({ spec: lock, log }))).toEqual({ ok: 4 }))
    expect([peakOf(lines()), isRising(tokensOf(lines()))]).toEqual([1, true])
    await eventually(async () =>
      expect(await fleet[3]!.ask("control", { spec: breaker, handle: "circuitBreaker", method: "open" })).toBeNull()
    )
    await eventually(async () => expect(await circuits(breaker)).toEqual(Array(4).fill("Open")))
    for (const { ask } of begin ? fleet : [])
      expect(new Set(await ask("events"))).toEqual(new Set(["StoreFailed", "StoreRecovered"]))
  })
}
