/** A report of cost or a refund is applied exactly once, whatever becomes of its first try. */
import { once } from "node:events"
import { type AddressInfo, connect, createServer } from "node:net"
import { DatabaseSync } from "node:sqlite"
import BetterSqlite from "better-sqlite3"
import { describe, expect, it, onTestFinished } from "vitest"
import { freePort } from "../../scripts/redis-server.ts"
import { SqlStoreLayer } from "../../src/Store/Sql/index.ts"
import { caught, eventually } from "../support/index.ts"
import { clientOf, layerOf, libraries, policyOf } from "./Redis/stores.ts"
import { command } from "./Redis/support.ts"
import { withRedis } from "./Redis/topology.ts"
import { newFile, postgresClients, withPostgres } from "./Sql/support.ts"

const sleep = (millis) => new Promise((resolve) => setTimeout(resolve, millis))
let names = 0

/** Of 100, a failed call has spent 40. Then a call takes 10, meets `fault`, and corrects its charge. */
const corrections = {
  "a report of cost": { options: {}, end: ({ reportCost }) => reportCost({ tokens: 30 }), left: 30 },
  "a refund": { options: { count: "failures" }, end: () => {}, left: 60 }
}

const correct = async (kind, layer, direct, fault) => {
  const { end, left, options } = corrections[kind]
  const rateLimit = { shared: true, onStoreError: "fail", limit: 100, per: "900 days", unit: "tokens", ...options }
  const spec = { name: `p${names++}`, rateLimit }
  const [{ events, policy }, observer] = [policyOf(spec, layer), policyOf(spec, direct).policy]
  await caught(observer.execute(() => Promise.reject(new Error("no luck")), { cost: { tokens: 40 } }))
  await policy.execute(async (call) => (await fault(), end(call)), { cost: { tokens: 10 } })
  return { events, policy, expectOnce: async () => expect((await observer.rateLimiter.state()).remaining).toBe(left) }
}

/** What a proxy does with a COMMIT, between the client `near` and the server `far`. */
const commits = {
  "is lost with its connection": (near, far) => (near.destroy(), far.destroy()),
  "is made, and its answer is lost": (near, far, commit) => {
    far.unpipe(near).once("data", () => (near.destroy(), far.destroy()))
    far.resume().write(commit)
  },
  "is made well after its connection has dropped": (near, far, commit) => {
    near.destroy()
    setTimeout(() => far.end(commit), 400)
  }
}

/** A proxy on loopback, which gives the next COMMIT to `onCommit`, and then unsets that. */
const proxyTo = async (port) => {
  const server = createServer({ noDelay: true }, (near) => {
    const far = connect({ port, host: "127.0.0.1", noDelay: true }).on("error", () => {})
    const close = () => far.destroy()
    far.pipe(near.on("error", () => {}).on("close", close))
    near.on("data", (data) => {
      const { onCommit } = proxy
      if (onCommit === undefined || !data.includes("COMMIT\0")) return void far.write(data)
      proxy.onCommit = undefined
      onCommit(near.off("close", close), far, data)
    })
  })
  await once(server.listen(0, "127.0.0.1"), "listening")
  onTestFinished(() => void server.close())
  const proxy = { port: (server.address() as AddressInfo).port, onCommit: undefined as any }
  return proxy
}

/** `open` gives a `layer` that is quick to time out, a `direct` one, and a `fault` with the way to `undo` it. */
const outlasts = (title, open) =>
  it.each(Object.keys(corrections))(`%s counts once after ${title}`, async (kind) => {
    const { direct, fault, layer, undo } = await open({ commandTimeout: 700 })
    const { events, expectOnce, policy } = await correct(kind, layer, direct, fault)
    await eventually(() => expect(events).toContain("StoreFailed"))
    await sleep(1000)
    await undo?.()
    await eventually(expectOnce, 10_000)
    await policy.dispose()
    await expectOnce()
  })

describe.each<any>([
  ["node:sqlite", DatabaseSync],
  ["better-sqlite3", BetterSqlite]
])("%s", (_, Database) => {
  const during = (statement) => (options) => {
    const path = newFile()
    const other = new Database(path)
    return {
      layer: SqlStoreLayer({ client: new Database(path), ...options }),
      direct: SqlStoreLayer({ client: new Database(path), commandTimeout: "10s" }),
      fault: () => other.exec(statement),
      undo: () => other.exec("COMMIT")
    }
  }
  outlasts("a writer has kept it from beginning", during("BEGIN IMMEDIATE"))
  outlasts("a reader has kept it from committing", during("BEGIN; SELECT * FROM resilience_state_v1"))
})

withPostgres("PostgreSQL", (server) =>
  describe.each(Object.keys(postgresClients))("through %s", (client) => {
    const open = async (options = {}) => {
      const proxy = await proxyTo(server().config.port)
      const { layer } = await postgresClients[client]({ ...server().config, port: proxy.port }, options)
      return { layer, proxy, direct: (await postgresClients.pg(server().config)).layer }
    }

    describe.each(Object.keys(corrections))("%s has counted once after dispose", (kind) =>
      it.each(Object.keys(commits))("if its COMMIT %s", async (fate) => {
        const { direct, layer, proxy } = await open()
        const { expectOnce, policy } = await correct(kind, layer, direct, () => (proxy.onCommit = commits[fate]))
        await policy.dispose()
        expect(proxy.onCommit).toBeUndefined()
        await expectOnce()
      })
    )

    outlasts("its COMMIT has vanished, on a connection that stays open", async (options) => {
      const { direct, layer, proxy } = await open(options)
      return { direct, layer, fault: () => (proxy.onCommit = (near, far) => near.on("close", () => far.destroy())) }
    })

    outlasts("another session has held its row", async (options) => {
      const { query } = await postgresClients.pg(server().config, {}, 1)
      const fault = () => query("BEGIN; SELECT FROM resilience_state_v1 FOR UPDATE")
      return { ...(await open(options)), fault, undo: () => query("COMMIT") }
    })
  })
)

withRedis("Redis", 1, ({ ports }) => {
  const redis = (...args) => command(ports()[0], ...args)
  const setting = (name) => (isOn) => redis("CONFIG", "SET", name, Number(isOn))
  const refusals = {
    OOM: setting("maxmemory"),
    NOREPLICAS: setting("min-replicas-to-write"),
    READONLY: async (isOn) => redis("REPLICAOF", ...(isOn ? ["127.0.0.1", await freePort()] : ["NO", "ONE"]))
  }

  describe.each(libraries)("through %s", (library) =>
    describe.each(Object.keys(corrections))("%s has counted once after dispose", (kind) =>
      it.each(Object.keys(refusals))("if it is twice refused with %s", async (code) => {
        const open = async () => layerOf(await clientOf(library, ports()))
        onTestFinished(() => refusals[code](false))
        await redis("CONFIG", "RESETSTAT")
        const { expectOnce, policy } = await correct(kind, await open(), await open(), () => refusals[code](true))
        await eventually(async () =>
          expect(
            Number(new RegExp(`${code}:count=(\\d+)`).exec(await redis("INFO", "errorstats"))?.[1])
          ).toBeGreaterThan(1)
        )
        const disposed = policy.dispose()
        await refusals[code](false)
        await disposed
        await expectOnce()
      })
    )
  )
})
