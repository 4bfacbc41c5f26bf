/** Rows that another session holds, and sessions that go silent, with each client. */
import { Client } from "pg"
import { describe, expect, it, onTestFinished } from "vitest"
import { eventually, tally } from "../../support/index.ts"
import { linkOf, storeOf } from "../Redis/stores.ts"
import { rule } from "../support.ts"
import { postgresClients, withPostgres } from "./support.ts"

const limits = [rule("fixed-window", 10_000, 3_600_000)]
const others = Array.from({ length: 20 }, (_, index) => `other-${index}`)
let names = 0

withPostgres("PostgreSQL", (server) =>
  describe.each(Object.keys(postgresClients))("through %s", (client) => {
    /** `take` gives what its key has spent, or "failed". */
    const open = async (commandTimeout, port = server().config.port, connections?) => {
      const { layer, query } = await postgresClients[client](
        { ...server().config, port },
        { commandTimeout },
        connections
      )
      const [store, name] = [await storeOf(layer), `p${names++}`]
      const take = (key) =>
        store.quota({ name, key }, limits, { _tag: "Take", cost: 1 }).then(
          (reply) => reply.limits[0].used,
          () => "failed"
        )
      await eventually(async () => expect(await take("warm")).not.toBe("failed"))
      return { name, query, take }
    }

    const withHeldRow = async (commandTimeout) => {
      const { name, take } = await open(commandTimeout)
      await take("held")
      const session = new Client(server().config)
      await session.connect()
      onTestFinished(() => session.end())
      await session.query(`BEGIN; SELECT FROM resilience_state_v1 WHERE id = 'quota:${name}:held' FOR UPDATE`)
      return { take, free: () => session.query("ROLLBACK") }
    }

    it.each([1, 600])("a held row fails only its own %i calls, which spend nothing", async (length) => {
      const { free, take } = await withHeldRow(1500)
      const held = Promise.all(Array.from({ length }, () => take("held")))
      const rounds = { count: 0, isLast: false }
      void held.then(() => (rounds.isLast = true))
      do expect(tally(await Promise.all(others.map(take)))).toEqual({ [++rounds.count]: others.length })
      while (!rounds.isLast)
      expect([tally(await held), await take("new")]).toEqual([{ failed: length }, 1])
      await free()
      expect(await take("held")).toBe(2)
    })

    it("calls that wait for a held row hold up no other key, and are served in order once it is free", async () => {
      const { free, take } = await withHeldRow(6000)
      const held = Array.from({ length: 600 }, () => take("held"))
      expect(tally(await Promise.all(others.map(take)))).toEqual({ 1: others.length })
      await free()
      expect(await Promise.all(held)).toEqual(held.map((_, index) => index + 2))
    })

    it("a pool whose connections have all gone silent serves the app again", async () => {
      const link = await linkOf(server().config.port)
      const { query, take } = await open(300, link.port, 2)
      const sessions = async () =>
        (await Promise.all([1, 2].map(() => query("SELECT pg_backend_pid() AS pid FROM pg_sleep(0.1)")))).map(
          ([{ pid }]) => pid
        )
      const before = await sessions()
      link.isMute = true
      // The take has one connection, and the probe behind it has the other.
      expect(await take("silent")).toBe("failed")
      link.isMute = false
      expect(await query("SELECT 1 AS one")).toEqual([{ one: 1 }])
      await eventually(async () => {
        const after = await sessions()
        expect(new Set([...before, ...after]).size).toBe(4)
      })
      await eventually(async () => expect(await take("silent")).not.toBe("failed"))
    })
  })
)
