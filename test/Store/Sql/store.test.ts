import { readFileSync } from "node:fs"
import { DatabaseSync } from "node:sqlite"
import { PgClient } from "@effect/sql-pg"
import { SqliteClient } from "@effect/sql-sqlite-node"
import BetterSqlite from "better-sqlite3"
import { Effect, Layer } from "effect"
import { SqlClient } from "effect/sql"
import { Client, Pool } from "pg"
import { describe, expect, it, onTestFinished } from "vitest"
import { Resilience } from "../../../src/index.ts"
import { sqlSchema, SqlStoreLayer } from "../../../src/Store/Sql/index.ts"
import { storeConformance } from "../../../src/Testing/index.ts"
import { caught, eventually, never, outcome, tally, turn, watch } from "../../support/index.ts"
import { newFile, withPostgres } from "./support.ts"

const commandTimeout = "10s"
const strict = { shared: true, onStoreError: "fail" } as const
const limited = { rateLimit: { ...strict, limit: 5, per: "1h" } }

const policyOf = (spec, client, options = {}): any => {
  const policy = Resilience.toPromise(spec, { layer: SqlStoreLayer({ client, commandTimeout, ...options }) })
  onTestFinished(policy.dispose)
  return policy
}

const ask = (policy, options?) => policy.execute(() => "ok", options).catch((error) => error.reason)

/** The cases mostly sleep, so they run together. */
const conforms = (title, layerOf) =>
  it(`conforms through ${title}`, async () => {
    const results = Effect.forEach(
      storeConformance,
      ({ name, run }) => Effect.map(outcome(run), (result) => (result === undefined ? [] : [name, result])),
      { concurrency: 4 }
    )
    expect(((await Effect.runPromise(Effect.provide(results, layerOf()) as any)) as Array<any>).flat()).toEqual([])
  })

/** What holds on both databases. `open` gives a client, and a way to run a statement. */
const behaves = (dialect, open) => {
  it("any text may be a name or a key", async () => {
    const texts = ["\0", "\ud800", "\ud801", "'; DROP TABLE x; --", "é".repeat(10_000), `${"é".repeat(9999)}e`]
    const { client } = open()
    const spec = (name) => ({
      name,
      rateLimit: { ...strict, limit: 1, per: "1h" },
      cache: { ...strict, ttl: "1h" },
      circuitBreaker: strict
    })
    for (const text of texts) {
      const [first, second] = [policyOf(spec(text), client), policyOf(spec(text), client)]
      await first.execute(() => text, { key: text, cacheKey: text })
      expect([await second.execute(never, { cacheKey: text }), await ask(second, { key: text })]).toEqual([
        text,
        "limit"
      ])
      await first.circuitBreaker.open({ key: text })
      await eventually(async () => expect((await second.circuitBreaker.state({ key: text }))._tag).toBe("Open"))
    }
  })

  it("many stores that start at once make the table once, and keys in any order never deadlock", async () => {
    const policies = Array.from({ length: 8 }, () => policyOf(limited, open().client, { prefix: "race" }))
    const keys = Array.from({ length: 30 }, (_, index) => String(index))
    const answers = await Promise.all(
      policies.flatMap((policy, index) => (index % 2 ? keys : keys.toReversed()).map((key) => ask(policy, { key })))
    )
    expect(tally(answers)).toEqual({ ok: 150, limit: 90 })
  })

  it("units, refunds and debts are kept", async () => {
    const spec = {
      name: "units",
      rateLimit: {
        ...strict,
        limits: [
          { limit: 9, per: "9 days" },
          { limit: 100, per: "9 days", unit: "tokens" }
        ]
      }
    }
    const [first, second] = [policyOf(spec, open().client), policyOf(spec, open().client)]
    const left = (expected) =>
      eventually(async () =>
        expect((await second.rateLimiter.state()).limits.map(({ remaining }) => remaining)).toEqual(expected)
      )
    await first.execute(({ reportCost }) => reportCost({ tokens: 10 }), { cost: { tokens: 90 } })
    await left([8, 90])
    await first.execute(({ reportCost }) => reportCost({ tokens: 190 }), { cost: { tokens: 1 } })
    await left([7, 0])
    expect((await second.rateLimiter.check()).retryAfterMs / 864e5).toBeCloseTo(9, 2)
  })

  it("the exported statements make the table, and expired rows go a bounded batch at a time", async () => {
    const { client, query } = open()
    for (const statement of sqlSchema({ dialect, prefix: "swept" })) await query(statement)
    await query(
      `INSERT INTO swept_state_v1 (id, state, keep_until) VALUES ${Array.from({ length: 1200 }, (_, index) => `('${index}', '', 1)`).join()}`
    )
    await ask(policyOf(limited, client, { prefix: "swept" }))
    expect(await query("SELECT id FROM swept_state_v1")).toHaveLength(701)
  })

  it("state that is stored in schema version 1 opens whole", async () => {
    const { client, query } = open()
    const script = readFileSync("test/fixtures/sql-v1.sql", "utf8").replaceAll("NOW", String(Date.now()))
    for (const statement of script.split(";\n").filter((each) => each.trim())) await query(statement)
    const limits = ["token-bucket", "fixed-window", "sliding-window"].map((algorithm) => ({
      algorithm,
      limit: 10,
      per: "30 days"
    }))
    const policy = policyOf(
      {
        name: "p",
        cache: { ...strict, ttl: 1 },
        lock: { shared: true },
        circuitBreaker: strict,
        rateLimit: { ...strict, limits }
      },
      client,
      { prefix: "fixture" }
    )
    expect((await policy.rateLimiter.state()).limits.map(({ remaining }) => remaining)).toEqual([6, 5, 4])
    expect([await policy.execute(never, { cacheKey: "k" }), (await policy.lock.state({ key: "held" })).held]).toEqual([
      { id: 7 },
      true
    ])
    expect(await policy.circuitBreaker.state({ key: "eu" })).toMatchObject({ _tag: "Open", reason: "failureRate" })
    expect(await policy.execute(({ fencingToken }) => fencingToken)).toBe(4e15 + 1)
  })
}

describe("SQLite", () => {
  it("works on a database that gives rows as arrays", async () => {
    const policy = policyOf(limited, new DatabaseSync(":memory:", { returnArrays: true }))
    expect(tally(await Promise.all(Array.from({ length: 6 }, () => ask(policy))))).toEqual({ ok: 5, limit: 1 })
  })

  conforms("node:sqlite", () => SqlStoreLayer({ client: new DatabaseSync(":memory:"), commandTimeout }))
  conforms("better-sqlite3", () => SqlStoreLayer({ client: new BetterSqlite(":memory:"), commandTimeout }))
  conforms("Effect's client", () =>
    Layer.provide(SqlStoreLayer({ commandTimeout }), SqliteClient.layer({ filename: newFile() }))
  )

  let file: string | undefined
  behaves("sqlite", () => {
    const client = new DatabaseSync((file ??= newFile((clean) => onTestFinished(() => ((file = undefined), clean())))))
    return { client, query: (sql) => client.prepare(sql).all() }
  })

  describe.each<any>([
    ["node:sqlite", DatabaseSync],
    ["better-sqlite3", BetterSqlite]
  ])("%s", (_, Database) => {
    it("waits for the user's transaction to end, and is not rolled back with it", async () => {
      const client = new Database(":memory:")
      const policy = policyOf(limited, client)
      client.exec("CREATE TABLE own (n); BEGIN; INSERT INTO own VALUES (1)")
      const call = watch(ask(policy))
      await new Promise((resolve) => setTimeout(resolve, 50))
      expect([call.state, client.prepare("SELECT n FROM own").all().length]).toEqual(["pending", 1])
      client.exec("ROLLBACK")
      await eventually(() => expect(call.value).toBe("ok"))
      expect([(await policy.rateLimiter.state()).remaining, client.prepare("SELECT n FROM own").all()]).toEqual([4, []])
    })

    it("a busy file blocks no event loop, spends nothing, and leaves the user's busy_timeout as it was", async () => {
      const path = newFile()
      const [client, other] = [new Database(path), new Database(path)]
      client.exec("PRAGMA busy_timeout = 600000")
      other.exec("BEGIN EXCLUSIVE")
      const policy = policyOf(limited, client, { commandTimeout: 200 })
      expect(await ask(policy)).toBe("timeout")
      other.exec("COMMIT")
      await eventually(async () => expect((await policy.rateLimiter.state()).remaining).toBe(5))
      expect(client.prepare("PRAGMA busy_timeout").get().timeout).toBe(600_000)
    })
  })
})

withPostgres("PostgreSQL", (server) => {
  const open = (changes = {}) => {
    const client = new Pool({ ...server().config, ...changes }).on("error", () => {})
    onTestFinished(() => client.end())
    return { client, query: async (sql) => (await client.query(sql)).rows }
  }
  const service = () => {
    const { user: username, ...rest } = server().config
    return PgClient.layer({ ...rest, username })
  }

  conforms("pg", () => SqlStoreLayer({ client: open().client, commandTimeout }))
  conforms("Effect's client", () => Layer.provide(SqlStoreLayer({ commandTimeout }), service()))
  behaves("postgres", open)

  it("works whatever the pool's type parsers make of numbers", async () => {
    const types = { getTypeParser: (oid) => (oid === 25 ? String : (text) => ({ text })) }
    const policy = policyOf({ name: "parsers", ...limited }, open({ types }).client)
    expect(tally(await Promise.all(Array.from({ length: 6 }, () => ask(policy))))).toEqual({ ok: 5, limit: 1 })
  })

  it("a probe that waited for a connection ends the outage as soon as it gets one", async () => {
    const { client } = open({ max: 1 })
    const policy = policyOf({ name: "late probe", ...limited }, client, { commandTimeout: 300 })
    const held = await client.connect()
    expect(await ask(policy)).toBe("timeout")
    await new Promise((resolve) => setTimeout(resolve, 1000))
    held.release()
    // The next probe would come only after 5 s.
    await eventually(async () => expect(await ask(policy)).toBe("ok"), 3500)
  })

  it("takes that come together share two transactions, which leave nothing in the session", async () => {
    const { client, query } = open({ max: 1 })
    const policy = policyOf({ name: "together", ...limited }, client)
    await ask(policy)
    let checkouts = 0
    client.on("acquire", () => checkouts++)
    await Promise.all(Array.from({ length: 64 }, (_, index) => ask(policy, { key: String(index) })))
    expect(checkouts).toBe(2)
    const left = [
      "pg_prepared_statements",
      "pg_settings WHERE source = 'session'",
      "pg_locks WHERE locktype = 'advisory'"
    ]
    for (const where of left) expect(await query(`SELECT 1 FROM ${where}`), where).toEqual([])
  })

  /** A pool that lets `meanwhile` run once, after the next read that takes no lock. */
  const interrupted = (changes?) => {
    const { client } = open(changes)
    const sent: Array<string> = []
    const hook: { meanwhile?: () => Promise<unknown> } = {}
    client.on("connect", (connection: any) => {
      const query = connection.query.bind(connection)
      connection.query = async (sql, values) => {
        sent.push(sql.split(" ")[0])
        const result = await query(sql, values)
        const { meanwhile } = hook
        if (sql.includes("xmin::text AS") && delete hook.meanwhile) await meanwhile?.()
        return result
      }
    })
    return { client, hook, sent }
  }

  describe.each(["read\\ committed", "serializable"])("with a default isolation of %s", (level) => {
    const options = `-c default_transaction_isolation=${level}`

    it.each(["known", "new"])("a rival's take of a %s key, between a read and its write, counts", async (key) => {
      const { client, hook } = interrupted({ options })
      const spec = { name: `${level} ${key}`, ...limited }
      const [policy, rival] = [policyOf(spec, client), policyOf(spec, open().client)]
      await ask(policy, { key: key === "known" ? key : "other", cost: 0.5 })
      hook.meanwhile = () => ask(rival, { key, cost: 2 })
      const answers = await Promise.all([1, 1, 3, 0.5].map((cost) => ask(policy, { key, cost })))
      expect([hook.meanwhile, answers]).toEqual([undefined, ["ok", "ok", "limit", "ok"]])
      expect((await rival.rateLimiter.state({ key })).remaining).toBe(0)
    })
  })

  it("a take needs two statements, and one whose read has gone stale is decided again", async () => {
    const { client, hook, sent } = interrupted()
    const policy = policyOf({ name: "stale", ...limited }, client)
    await ask(policy)
    sent.length = 0
    await ask(policy)
    expect(sent.splice(0)).toEqual(["SELECT", "INSERT"])
    hook.meanwhile = () => new Promise((resolve) => setTimeout(resolve, 600))
    await ask(policy)
    expect(sent).toEqual(["SELECT", "INSERT", "BEGIN", "INSERT", "UPDATE", "COMMIT"])
    expect((await policy.rateLimiter.state()).remaining).toBe(2)
  })

  it("a take inside the user's transaction is not rolled back with it", async () => {
    const policy: any = Resilience.standard({ name: "inside", ...limited } as any)
    const program = SqlClient.SqlClient.use((sql) =>
      Effect.andThen(Effect.ignore(sql.withTransaction(policy(Effect.fail("undo")))), policy.rateLimiter.state())
    )
    expect(
      await Effect.runPromise(
        Effect.provide(program, Layer.provideMerge(SqlStoreLayer({ commandTimeout }), service())) as any
      )
    ).toMatchObject({ remaining: 4 })
  })

  it("a take that waits too long for a row is rolled back", async () => {
    const { client } = open()
    const policy = policyOf({ name: "held", ...limited }, client, { commandTimeout: 300 })
    await eventually(async () => expect(await ask(policy)).toBe("ok"))
    const other = await client.connect()
    await other.query("BEGIN; SELECT 1 FROM resilience_state_v1 WHERE id = 'quota:held:' FOR UPDATE")
    expect(["timeout", "failed"]).toContain(await ask(policy))
    await other.query("COMMIT").then(turn)
    other.release()
    await eventually(async () => expect((await policy.rateLimiter.state()).remaining).toBe(4))
  })

  it("says which table or right is missing", async () => {
    const { query } = open()
    await query("CREATE ROLE app LOGIN; REVOKE CREATE ON SCHEMA public FROM PUBLIC")
    const policy = policyOf(limited, open({ user: "app" }).client, { prefix: "rights" })
    const message = async () => (await caught(policy.execute(() => 1))).message
    expect(await message()).toMatch(/"rights_state_v1" is missing.*sqlSchema.*permission denied/)
    for (const statement of sqlSchema({ dialect: "postgres", prefix: "rights" })) await query(statement)
    expect(await message()).toContain('needs SELECT, INSERT, UPDATE and DELETE on "rights_state_v1"')
    await query("GRANT SELECT, INSERT, UPDATE, DELETE ON rights_state_v1 TO app")
    expect(await ask(policy)).toBe("ok")
  })
})

it.each<any>([
  [{ client: new Client({ host: "127.0.0.1", password: "SECRET" }) }, "a single connection"],
  [{ client: "postgres://app:SECRET@127.0.0.1" }, "a pg Pool"],
  [{ prefix: 'a"; DROP TABLE x' }, "letters, digits and underscores"],
  [{ prefix: "a".repeat(41) }, "at most 40"]
])("bad options are refused: %#", (options, words) =>
  expect(() => SqlStoreLayer(options)).toThrow(new RegExp(`^(?!.*SECRET).*${words}`))
)
