/** Releases and reports of cost reach the store despite a shutdown, a refusal or a dropped connection. */
import { DatabaseSync } from "node:sqlite"
import { Pool } from "pg"
import { describe, expect, it, onTestFinished } from "vitest"
import { SqlStoreLayer } from "../../src/Store/Sql/index.ts"
import { caught, eventually } from "../support/index.ts"
import { clientOf, layerOf, libraries, linkOf, policyOf } from "./Redis/stores.ts"
import { command } from "./Redis/support.ts"
import { withRedis } from "./Redis/topology.ts"
import { newFile, withPostgres } from "./Sql/support.ts"

const sleep = (millis) => new Promise((resolve) => setTimeout(resolve, millis))
let names = 0

/** `open` gives a store's `layer`, a `direct` one, and `block`, `stopWrites` and `refuse`, which each give the way to undo them. */
const releases = (open) => {
  const setUp = async (commandTimeout = 10_000) => {
    const { direct, layer, ...faults } = await open(commandTimeout)
    const spec = { name: `lock-${names++}`, lock: { shared: true, ttl: "1h" } }
    const [holder, observer] = [policyOf(spec, layer), policyOf(spec, direct).policy]
    const isHeld = async () => (await observer.lock.state()).held
    await isHeld()
    await eventually(() => holder.policy.lock.state())
    let undo
    const failAfter = async (fault) => {
      const error = new Error("the job failed")
      const job = async () => {
        undo = await faults[fault]()
        throw error
      }
      expect(await caught(holder.policy.execute(job))).toBe(error)
      return undo
    }
    return { ...holder, failAfter, isHeld }
  }

  it("dispose waits for the release of a job that failed", async () => {
    const { failAfter, isHeld, policy } = await setUp()
    const unblock = await failAfter("block")
    const disposed = policy.dispose({ drain: "10s" }).then(() => "disposed")
    const first = await Promise.race([disposed, sleep(150)])
    await unblock()
    await disposed
    expect([first, await isHeld()]).toEqual([undefined, false])
  })

  it.each(["block", "refuse"])("dispose ends though the store goes on to %s the release", async (fault) => {
    const { failAfter, policy } = await setUp(700)
    const undo = await failAfter(fault)
    const first = await Promise.race([policy.dispose().then(() => "disposed"), sleep(6000)])
    await undo()
    expect(first).toBe("disposed")
  })

  it("a release is repeated after the store could not write for several timeouts", async () => {
    const { failAfter, isHeld } = await setUp(300)
    const undo = await failAfter("stopWrites")
    await sleep(1500)
    await undo()
    await eventually(async () => expect(await isHeld()).toBe(false), 10_000)
  })

  it.each(["running", "being disposed"])("a refused release is repeated by a policy that is %s", async (state) => {
    const { events, failAfter, isHeld, policy } = await setUp()
    const allow = await failAfter("refuse")
    await eventually(() => expect(events).toContain("StoreFailed"), 5000)
    const disposed = state === "running" ? undefined : policy.dispose()
    await allow()
    await disposed
    await eventually(async () => expect(await isHeld()).toBe(false), disposed ? 0 : 10_000)
  })
}

const quotaOn = async (layer, direct) => {
  const limits = [{ limit: 100, per: "900 days", unit: "tokens" }]
  const spec = { name: `cost-${names++}`, rateLimit: { shared: true, onStoreError: "fail", limits } }
  const [{ policy }, observer] = [policyOf(spec, layer), policyOf(spec, direct).policy]
  return {
    policy,
    left: async () => (await observer.rateLimiter.state()).limits[0].remaining,
    /** Takes 10, and reports 30 after `fault`. */
    report: (fault) =>
      policy.execute(({ reportCost }) => (fault(), reportCost({ tokens: 30 })), { cost: { tokens: 10 } })
  }
}

const survivesCut = (open) =>
  it("dispose waits for a release whose connection has dropped", async () => {
    const { direct, layer, link } = await open()
    const spec = { name: `lock-${names++}`, lock: { shared: true, ttl: "1h" } }
    const { policy } = policyOf(spec, layer)
    await expect(policy.execute(() => (link.cut(), Promise.reject(new Error("no luck"))))).rejects.toThrow("no luck")
    await policy.dispose()
    expect((await policyOf(spec, direct).policy.lock.state()).held).toBe(false)
  })

describe("SQLite", () =>
  releases((commandTimeout) => {
    const path = newFile()
    const [client, other] = [new DatabaseSync(path), new DatabaseSync(path)]
    const between = (start, end) => () => (other.exec(start), () => other.exec(end))
    return {
      layer: SqlStoreLayer({ client, commandTimeout }),
      direct: SqlStoreLayer({ client: new DatabaseSync(path), commandTimeout: "10s" }),
      block: between("BEGIN IMMEDIATE", "COMMIT"),
      stopWrites: between("BEGIN IMMEDIATE", "COMMIT"),
      refuse: between(
        "CREATE TRIGGER no BEFORE INSERT ON resilience_state_v1 BEGIN SELECT RAISE(ABORT, 'no'); END",
        "DROP TRIGGER no"
      )
    }
  }))

withPostgres("PostgreSQL", (server) => {
  const poolOf = (changes = {}) => {
    const pool = new Pool({ ...server().config, ...changes }).on("error", () => {})
    onTestFinished(() => pool.end())
    return pool
  }
  const layerOn = (client, commandTimeout = 10_000) => SqlStoreLayer({ client, commandTimeout })

  releases((commandTimeout) => {
    const other = poolOf({ max: 1 })
    const between = (start, end) => () => other.query(start).then(() => () => other.query(end))
    return {
      layer: layerOn(poolOf(), commandTimeout),
      direct: layerOn(poolOf()),
      block: between("BEGIN; LOCK resilience_state_v1", "COMMIT"),
      stopWrites: between("BEGIN; LOCK resilience_state_v1 IN EXCLUSIVE MODE", "COMMIT"),
      refuse: between(
        "ALTER TABLE resilience_state_v1 ADD CONSTRAINT never CHECK (false) NOT VALID",
        "ALTER TABLE resilience_state_v1 DROP CONSTRAINT never"
      )
    }
  })

  it.each(["running", "being disposed"])(
    "a report of cost survives a dropped connection in a policy that is %s",
    async (state) => {
      const link = await linkOf(server().config.port)
      const { left, policy, report } = await quotaOn(layerOn(poolOf({ port: link.port })), layerOn(poolOf()))
      await report(() => link.cut())
      if (state !== "running") await policy.dispose()
      await eventually(async () => expect(await left()).toBe(70), state === "running" ? 10_000 : 0)
    }
  )

  survivesCut(async () => {
    const link = await linkOf(server().config.port)
    return { link, layer: layerOn(poolOf({ port: link.port })), direct: layerOn(poolOf()) }
  })

  it("a report of cost survives a connection that has become read-only", async () => {
    const pool = poolOf({ max: 1 })
    const { left, policy } = await quotaOn(layerOn(pool), layerOn(poolOf()))
    const job = async ({ reportCost }) => {
      await pool.query("SET default_transaction_read_only = on")
      reportCost({ tokens: 30 })
    }
    await policy.execute(job, { cost: { tokens: 10 } })
    await policy.dispose()
    expect(await left()).toBe(70)
  })

  it("a report of cost whose answer is lost counts once", async () => {
    const pool = poolOf()
    let isArmed = false
    pool.on("connect", (connection: any) => {
      const query = connection.query.bind(connection)
      connection.query = async (sql, values) => {
        const result = await query(sql, values)
        if (!isArmed || !/^COMMIT|xmin::text =/.test(sql)) return result
        isArmed = false
        throw new Error("Connection terminated unexpectedly")
      }
    })
    const { left, policy, report } = await quotaOn(layerOn(pool), layerOn(poolOf()))
    await report(() => (isArmed = true))
    await eventually(() => expect(isArmed).toBe(false))
    await eventually(() => policy.execute(() => 1, { cost: { tokens: 1 } }))
    await policy.dispose()
    expect(await left()).toBe(69)
  })
})

withRedis("Redis", 1, ({ ports, servers }) =>
  describe.each(libraries)("through %s", (library) => {
    const direct = async () => layerOf(await clientOf("ioredis", ports()))
    const acl = (rule) => command(ports()[0], "ACL", "SETUSER", "default", rule)
    const replicas = (least) => command(ports()[0], "CONFIG", "SET", "min-replicas-to-write", least)

    releases(async (commandTimeout) => ({
      layer: layerOf(await clientOf(library, ports()), { commandTimeout }),
      direct: await direct(),
      block: () => (servers[0].signal("SIGSTOP"), () => servers[0].signal("SIGCONT")),
      stopWrites: () => replicas(1).then(() => () => replicas(0)),
      refuse: () => acl("-eval").then(() => () => acl("+eval"))
    }))

    it.each(["running", "being disposed"])(
      "a report of cost survives a dropped connection in a policy that is %s",
      async (state) => {
        const link = await linkOf(ports()[0])
        const { left, policy, report } = await quotaOn(layerOf(await clientOf(library, [link.port])), await direct())
        await report(() => link.cut())
        if (state !== "running") await policy.dispose()
        await eventually(async () => expect(await left()).toBe(70), state === "running" ? 10_000 : 0)
      }
    )

    survivesCut(async () => {
      const link = await linkOf(ports()[0])
      return { link, layer: layerOf(await clientOf(library, [link.port])), direct: await direct() }
    })

    it("a report of cost whose answer is lost counts once", async () => {
      const link = await linkOf(ports()[0])
      const { left, policy, report } = await quotaOn(layerOf(await clientOf(library, [link.port])), await direct())
      const reported = report(() => (link.isMute = true))
      await eventually(async () => expect(await left()).toBe(70))
      link.cut()
      link.isMute = false
      await reported
      await eventually(() => policy.execute(() => 1, { cost: { tokens: 1 } }))
      await policy.dispose()
      expect(await left()).toBe(69)
    })
  })
)
