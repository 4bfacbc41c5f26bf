import { build } from "esbuild"
import { describe, expect, it } from "vitest"
import { boom, virtualTime } from "../support/index.ts"
import { call, clientOf, closed, operate } from "./support.ts"

const breaker = { name: "a", circuitBreaker: { consecutiveFailures: 1, openFor: "1 hour" } }
const reset = { policy: "a", action: "reset" }

describe("the report", () => {
  it("is the client's health, with traffic, and has status 200 in trouble", async () => {
    const { admin, client } = clientOf(breaker, { layer: (await virtualTime()).layer })
    await call(client, "x", boom)
    const response = await admin.send()
    const report = await response.json()
    expect([response.status, report]).toEqual([200, await client.health()])
    expect(report).toMatchObject({ status: "degraded", policies: [{ traffic: { successRate: 0 } }] })
  })

  it("has five minutes of history for the page, in steps of 5 s", async () => {
    const time = await virtualTime()
    const { admin, client } = clientOf(breaker, { layer: time.layer })
    const history = async () => (await admin.forPage()).policies[0].history
    const empty = (length) => Array.from({ length }, () => ({ calls: 0, failed: 0, timed: 0, ms: 0 }))
    expect(await history()).toEqual(empty(60))
    const slow = client.execute(() => time.sleep(200))
    await time.advance(200)
    await slow
    await time.advance(4800)
    expect([await call(client, "x", boom), await call(client, "x")]).toEqual(["Error", "CircuitOpenError"])
    const steps = [
      { calls: 1, failed: 0, timed: 1, ms: 200 },
      { calls: 2, failed: 2, timed: 1, ms: 0 }
    ]
    expect(await history()).toEqual([...empty(58), ...steps])
    await time.advance(290_000)
    expect(await history()).toEqual([...steps, ...empty(58)])
    await time.advance(10_000)
    expect(await history()).toEqual(empty(60))
  })

  it("counts a call once, however many handlers list the client", async () => {
    const { admin, client } = clientOf(breaker, { layer: (await virtualTime()).layer, telemetry: { health: true } })
    await admin.forPage()
    await call(client)
    expect((await operate([client]).forPage()).policies).toMatchObject([{ traffic: { calls: { success: 1 } } }])
    expect((await admin.forPage()).policies[0].history.at(-1).calls).toBe(1)
  })

  it("stays small with 100,000 open circuits, which one action resets", async () => {
    const { admin, client } = clientOf(breaker)
    for (let key = 0; key < 100_000; key++) await call(client, `k${key}`, boom)
    for (const [report, listed] of [
      [await admin.report(), 10],
      [await admin.forPage(), 100]
    ]) {
      const { circuits, states } = report.policies[0].stages.circuitBreaker
      expect([states.Open, circuits.length, circuits[0].key]).toEqual([100_000, listed, "k0"])
      expect(JSON.stringify(report).length).toBeLessThan(40_000)
    }
    expect(await admin.post(reset)).toEqual(closed)
    expect((await admin.report()).status).toBe("ok")
  })

  it("cuts a long key and message short, and resets by the key that it shows", async () => {
    const { admin, client } = clientOf(breaker)
    const long = "k".repeat(100_000)
    await call(client, long, new Error(long))
    expect(JSON.stringify(await admin.forPage()).length).toBeLessThan(10_000)
    const [{ key }] = (await admin.stages("a")).circuitBreaker.circuits
    expect(await admin.post({ ...reset, key })).toEqual(closed)
    expect(await call(client, long)).toBe("ok")
  })
})

describe("redact", () => {
  it("hides keys and messages in both reports, the answer and the log", async () => {
    const { admin, client, lines } = clientOf(breaker, { telemetry: { redact: true } })
    await call(client, "secret-key", new Error("secret message"))
    const answer = await admin.post({ policy: "a", action: "open", key: "secret-other" })
    expect(JSON.stringify([await admin.report(), await admin.forPage(), answer, lines])).not.toMatch("secret")
    expect(lines).toMatchObject([{ key: "[redacted]" }])
  })

  it("hides a stage's own key in the answer to a change", async () => {
    const { admin, lines } = clientOf(
      { name: "a", bulkhead: { concurrency: 1, key: "secret" } },
      { telemetry: { redact: true } }
    )
    const answer = await admin.post({ policy: "a", action: "reconfigure", changes: { bulkhead: { key: "other" } } })
    expect(answer.status).toBe(200)
    expect(JSON.stringify([answer, lines])).not.toMatch("secret")
  })

  it("lets a redacted key stand for all the circuits that are shown with it", async () => {
    const { admin, client } = clientOf(breaker, { telemetry: { redact: (text) => text.slice(0, 2) } })
    const keys = ["eu-1", "eu-2", "us-1"]
    for (const key of keys) await call(client, key, boom)
    expect(await admin.post({ ...reset, key: "eu" })).toEqual(closed)
    expect(await Promise.all(keys.map((key) => call(client, key)))).toEqual(["ok", "ok", "CircuitOpenError"])
  })
})

it.each([
  ["", false],
  ["/fetch", false],
  ["/server", false],
  ["/admin", true]
])("whether a bundle of effect-resilience%s reads a module of Admin: %s", async (entry, expected) => {
  const { metafile } = await build({
    stdin: { contents: `export * from "effect-resilience${entry}"`, resolveDir: "." },
    bundle: true,
    external: ["effect"],
    format: "esm",
    metafile: true,
    write: false
  })
  const inputs = Object.keys(metafile.inputs)
  expect(inputs.length).toBeGreaterThan(20)
  expect(inputs.some((path) => path.includes("dist/Admin/"))).toBe(expected)
})
