/** The recipes, as docs/recipes.md has them. */
import "reflect-metadata"
import { NotFoundException } from "@nestjs/common"
import { NestFactory } from "@nestjs/core"
import { afterEach, expect, it, onTestFinished, vi } from "vitest"
import { withPostgres } from "./Store/Sql/support.ts"
import { boom, caught, never } from "./support/index.ts"
import { recipe } from "./support/recipes.ts"

afterEach(() => void vi.unstubAllGlobals().unstubAllEnvs().restoreAllMocks())

const stubLoadUser = (load) => {
  const loadUser = vi.fn(load)
  vi.stubGlobal("loadUser", loadUser)
  return loadUser
}

it("NestJS neither retries nor counts a 404, and answers 503 for a timeout or an open circuit", async () => {
  const { AppModule } = await recipe("recipes.md", "@Module")
  const app = await NestFactory.create(AppModule, { logger: false })
  onTestFinished(() => app.close())
  await app.listen(0, "127.0.0.1")
  const statusOf = async () => (await fetch(`${await app.getUrl()}/users/7`)).status

  const loadUser = stubLoadUser(() => Promise.reject(new NotFoundException()))
  for (let count = 0; count < 10; count++) expect(await statusOf()).toBe(404)
  expect(loadUser).toHaveBeenCalledTimes(10)

  // Three failures and a timeout, and then one more failure, which opens the circuit.
  loadUser.mockClear().mockRejectedValue(boom)
  for (let count = 0; count < 3; count++) loadUser.mockRejectedValueOnce(boom)
  loadUser.mockImplementationOnce(never)
  expect([await statusOf(), await statusOf(), await statusOf()]).toEqual([503, 503, 503])
  expect(loadUser).toHaveBeenCalledTimes(5)
})

withPostgres("a transaction", (server) => {
  it("is run again after a conflict, but not after a lost connection", async () => {
    for (const [name, value] of Object.entries(server().config)) vi.stubEnv(`PG${name.toUpperCase()}`, String(value))
    vi.spyOn(console, "error").mockImplementation(() => {})
    const { pool, transaction } = await recipe("recipes.md", "new Pool")
    onTestFinished(() => pool.end())
    await pool.query("CREATE TABLE counter (n int PRIMARY KEY); INSERT INTO counter VALUES (0)")

    let runs = 0
    await transaction(async (connection) => {
      const { rows } = await connection.query("SELECT n FROM counter")
      if (++runs === 1) await pool.query("UPDATE counter SET n = 10")
      await connection.query("UPDATE counter SET n = $1", [rows[0].n + 1])
    })
    expect([runs, (await pool.query("SELECT n FROM counter")).rows]).toEqual([2, [{ n: 11 }]])

    for (const [sql, code] of [
      ["INSERT INTO counter VALUES (11)", "23505"],
      ["SELECT pg_sleep(5)", "57014"],
      ["SELECT pg_terminate_backend(pg_backend_pid())", "57P01"]
    ]) {
      const work = vi.fn((connection) => connection.query(sql))
      expect([(await caught(transaction(work))).code, work.mock.calls.length]).toEqual([code, 1])
    }

    const burst = await Promise.allSettled(
      Array.from({ length: 111 }, () => transaction(async () => pool.waitingCount))
    )
    expect(burst.at(-1)).toMatchObject({ reason: { _tag: "BulkheadFullError", reason: "full" } })
  })
})

it("a consumer spends one delivery for each time that the circuit opens, and goes on when it closes", async () => {
  const { consume, users } = await recipe("recipes.md", "requeue")
  await users.circuitBreaker.reconfigure({ openFor: "1s" })
  // Five failures in two deliveries open the circuit, and two more are its failed trials.
  let calls = 0
  stubLoadUser(() => (++calls <= 7 ? Promise.reject(boom) : "ok"))
  const [waiting, done] = [["a", "b", "c"], [] as Array<string>]
  let requeued = 0
  async function* messages() {
    while (waiting.length > 0) {
      const userId = waiting.shift()!
      yield { userId, ack: () => done.push(userId), requeue: () => (requeued++, waiting.push(userId)) }
    }
  }
  await consume(messages())
  expect(done.toSorted()).toEqual(["a", "b", "c"])
  // Four, and one more for each pause whose timer fires early.
  expect(requeued).toBeLessThan(8)
})
