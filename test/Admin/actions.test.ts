import { Effect, Layer } from "effect"
import { describe, expect, it } from "vitest"
import { resilientFetch } from "../../src/Http/client/fetch.ts"
import { Store } from "../../src/index.ts"
import { linkTo, newStore } from "../Store/support.ts"
import { serve, statuses } from "../support/http.ts"
import { boom, eventually, virtualTime } from "../support/index.ts"
import { call, changed, clientOf, closed, logging, opened, operate, refused } from "./support.ts"

const breaker = { name: "a", circuitBreaker: { consecutiveFailures: 1, openFor: "1 min" } }
const open = { policy: "a", action: "open" }
const reset = { policy: "a", action: "reset" }
const change = (changes) => ({ policy: "a", action: "reconfigure", changes })
const calls = (client, ...keys) => Promise.all(keys.map((key) => call(client, key)))
const OPEN = "CircuitOpenError"

describe("open and reset", () => {
  it("with a key, act on that circuit alone, and are logged", async () => {
    const { admin, client, lines } = clientOf(breaker)
    expect(await admin.post({ ...open, key: "x", openFor: "10 min" })).toEqual(opened)
    await admin.post({ ...open, key: "y" })
    expect(await calls(client, "x", "y", "z", undefined)).toEqual([OPEN, OPEN, "ok", "ok"])
    expect(await admin.post({ ...reset, key: "x" })).toEqual(closed)
    expect(await calls(client, "x", "y")).toEqual(["ok", OPEN])
    expect(lines).toEqual([
      { ...open, key: "x", openForMs: 600_000, changes: 'circuitBreaker.state: "Closed" -> "Open"' },
      { ...open, key: "y", changes: 'circuitBreaker.state: "Closed" -> "Open"' },
      { ...reset, key: "x", changes: 'circuitBreaker.state: "Open" -> "Closed"' }
    ])
  })

  it("with no key, act on all circuits, and on those that come later", async () => {
    const { admin, client } = clientOf(breaker)
    await call(client, "x")
    await admin.post(open)
    expect(await calls(client, "x", "later", undefined)).toEqual([OPEN, OPEN, OPEN])
    await admin.post(reset)
    expect(await calls(client, "x", "later", "latest", undefined)).toEqual(["ok", "ok", "ok", "ok"])
  })

  it("a call with no key stays refused after one with a key, when all were opened before any call", async () => {
    const { admin, client } = clientOf(breaker)
    await admin.post(open)
    expect([await call(client), await call(client, "x"), await call(client)]).toEqual([OPEN, OPEN, OPEN])
  })

  it.each([
    ["10 min", 600_000],
    [undefined, 60_000]
  ])("openFor %s lasts %i ms", async (openFor, millis) => {
    const time = await virtualTime()
    const { admin, client } = clientOf(breaker, { layer: time.layer })
    await admin.post({ ...open, openFor })
    await time.advance(millis - 1)
    expect((await admin.stages("a")).circuitBreaker.circuits).toMatchObject([{ reason: "manual", retryAfterMs: 1 }])
    expect(await call(client)).toBe(OPEN)
    await time.advance(1)
    expect(await call(client)).toBe("ok")
  })

  it("a fetch shows its status, and reads a URL as its origin", async () => {
    const { url } = await serve(statuses(502, 200))
    const api = resilientFetch({ name: "a", retry: false, circuitBreaker: { consecutiveFailures: 1 } })
    const admin = operate([api])
    await api(url)
    expect((await admin.stages("a")).circuitBreaker.circuits).toMatchObject([
      { key: url, state: "Open", lastFailure: expect.stringContaining("502") }
    ])
    expect(await admin.post({ ...reset, key: `${url}/path?query` })).toEqual(closed)
    expect((await api(url)).status).toBe(200)
  })

  it("do not end an isolation", async () => {
    const { admin, client } = clientOf(breaker)
    await client.circuitBreaker.isolate({ key: "x" })
    expect(await admin.post({ ...reset, key: "x" })).toEqual(refused(expect.stringContaining("isolated")))
    expect(await admin.post(reset)).toEqual(changed(["circuitBreaker.state", "Isolated", "Isolated"]))
    expect(await call(client, "x")).toBe(OPEN)
  })

  it("reach every listed policy with the name", async () => {
    const clients = [breaker, breaker, { name: "a", retry: true }, { ...breaker, name: "b" }].map(
      (spec) => clientOf(spec).client
    )
    expect((await operate(clients).post(open)).changes).toHaveLength(2)
    expect(await Promise.all(clients.map((client) => call(client)))).toEqual([OPEN, OPEN, "ok", "ok"])
  })

  it("a key for which there is no room is refused", async () => {
    const { admin } = clientOf({ name: "a", circuitBreaker: { maxKeys: 1 } })
    await admin.post({ ...open, key: "x" })
    expect(await admin.post({ ...open, key: "y" })).toEqual({ status: 409, error: expect.stringContaining("no room") })
  })
})

describe("reconfigure", () => {
  const spec = {
    ...breaker,
    retry: { retries: 2, backoff: { type: "exponential", base: "10ms", cap: "3s" } },
    timeout: { duration: "1s", cooperative: true },
    bulkhead: { concurrency: 2, queue: 9 },
    rateLimit: { limit: 50, per: "1 min", burst: 5 }
  }
  const optionsOf = async (admin) =>
    Object.fromEntries(Object.entries<any>(await admin.stages("a")).map(([stage, { options }]) => [stage, options]))

  it.each<any>([
    [{ bulkhead: { concurrency: 20 } }, "bulkhead.concurrency", 2, 20],
    [{ bulkhead: { concurrency: "20" } }, "bulkhead.concurrency", 2, 20],
    [{ timeout: "30ms" }, "timeout.duration", 1000, 30],
    [{ retry: { retries: 0 } }, "retry.retries", 2, 0],
    [{ retry: { backoff: { cap: "5s" } } }, "retry.backoff.cap", 3000, 5000],
    [{ rateLimit: { limit: 60 } }, "rateLimit.limits.0.limit", 50, 60],
    [{ circuitBreaker: { openFor: "2 min" } }, "circuitBreaker.openFor", 60_000, 120_000]
  ])("%j changes only %s, and logs both values", async (changes, option, from, to) => {
    const { admin, lines } = clientOf(spec)
    const [expected, path] = [await optionsOf(admin), option.split(".")]
    path.slice(0, -1).reduce((part, name) => part[name], expected)[path.at(-1)] = to
    expect(await admin.post(change(changes))).toEqual(changed([option, from, to]))
    expect(await optionsOf(admin)).toEqual(expected)
    expect(lines).toEqual([{ policy: "a", action: "reconfigure", changes: `${option}: ${from} -> ${to}` }])
  })

  it("keeps the spec's functions, an open circuit and earlier changes", async () => {
    const { admin, client } = clientOf({ ...breaker, timeout: "1s", fallback: ({ name }) => `after ${name}` })
    await admin.post({ ...open, key: "x" })
    await admin.post(change({ timeout: "2s" }))
    await admin.post(change({ circuitBreaker: { consecutiveFailures: 3 } }))
    expect(await call(client, "x")).toBe(`after ${OPEN}`)
    expect((await optionsOf(admin)).timeout.duration).toBe(2000)
  })

  it("keeps a fetch's preset", async () => {
    const [{ seen, url }, { layer, lines }] = [await serve(statuses(404, 503)), logging()]
    const api = resilientFetch({ name: "a", retry: { backoff: { type: "immediate" } } }, { layer })
    const admin = operate([api])
    const before = await optionsOf(admin)
    await admin.post(change({ retry: { retries: 1 } }))
    expect(await optionsOf(admin)).toEqual({ ...before, retry: { ...before.retry, retries: 1 } })
    expect([(await api(url)).status, (await api(url)).status, seen.length]).toEqual([404, 503, 3])
    expect(lines).toMatchObject([{ changes: `retry.retries: ${before.retry.retries} -> 1` }])
  })

  it.each<any>([
    [change({ bulkhead: { concurrency: -1 } }), /bulkhead\.concurrency.*-1/],
    [change({ timeout: "2s", retry: { retries: "many" } }), /retry\.retries.*many/],
    [change({ timeout: "2s", rateLimit: { limits: [] } }), /limits/],
    [change({ bulkhead: { concurency: 3 } }), /concurency.*concurrency/],
    [change({ timeout: "5000" }), /timeout/],
    [change({ retry: false }), /only code adds or removes/],
    [change({ timeout: "2s", cache: { ttl: "1s" } }), /a cache stage/],
    [change({ name: "b" }), /name/],
    [change({}), /changes/],
    [change(undefined), /changes/],
    [{ ...open, openFor: "soon" }, /openFor.*soon/],
    [{ ...open, openFor: -1 }, /openFor/],
    [{ ...open, key: {} }, /key/],
    [{ ...open, policy: "b" }, /policy.*"a"/],
    [{ ...reset, key: "unknown" }, /key.*unknown/],
    [{ ...reset, openFor: "1s" }, /openFor/],
    [{ policy: "a", action: "observe", key: "x" }, /key/],
    [{ policy: "a", action: "close" }, /action.*reset/],
    [{ policy: "a" }, /action/],
    [{ action: "open" }, /policy/],
    [[], /an object/],
    [null, /an object/],
    ["{", /not JSON/],
    ["", /not JSON/]
  ])("%j is refused, and changes nothing", async (body, message) => {
    const { admin, lines } = clientOf(spec)
    const before = await admin.report()
    expect(await admin.post(body)).toEqual(refused(expect.stringMatching(message)))
    expect([await admin.report(), lines]).toEqual([before, []])
  })

  it("what is wrong for one policy with the name changes none", async () => {
    const [first, second] = [{ concurrency: "adaptive" }, { concurrency: "adaptive", minConcurrency: 10 }].map(
      (bulkhead) => clientOf({ name: "a", bulkhead })
    )
    const [admin, lower] = [operate([first!.client, second!.client]), change({ bulkhead: { maxConcurrency: 5 } })]
    const before = await admin.report()
    expect((await admin.post(lower)).status).toBe(400)
    expect(await admin.report()).toEqual(before)
    expect((await first!.admin.post(lower)).status).toBe(200)
  })
})

describe("a shared breaker", () => {
  const fleet = () => {
    const store = Effect.runSync(newStore)
    const member = () => {
      const link = linkTo(store)
      const spec = { name: "a", circuitBreaker: { ...breaker.circuitBreaker, shared: true } }
      return { link, ...clientOf(spec, { layer: Layer.succeed(Store, link.store) }) }
    }
    return [member(), member()] as const
  }

  it.each([undefined, "x"])("opens and closes for the fleet, with key %s", async (key) => {
    const [here, there] = fleet()
    await call(there.client, key)
    expect(await here.admin.post({ ...open, key })).toEqual(opened)
    await eventually(async () => expect(await call(there.client, key)).toBe(OPEN), 3000)
    expect(await there.admin.post({ ...reset, key })).toEqual(closed)
    await eventually(async () => expect(await call(here.client, key)).toBe("ok"), 3000)
  })

  it("is reset by a process that has had no call with the key", async () => {
    const [here, there] = fleet()
    await there.admin.post({ ...open, key: "x" })
    expect(await here.admin.post({ ...reset, key: "x" })).toEqual(closed)
    await eventually(async () => expect(await call(there.client, "x")).toBe("ok"), 3000)
  })

  it("observes in this process only", async () => {
    const [here, there] = fleet()
    await call(there.client, undefined, boom)
    await here.admin.post({ policy: "a", action: "observe" })
    expect([await call(here.client), await call(there.client)]).toEqual(["ok", OPEN])
  })

  it.each([undefined, "x"])("opens here, with a 503, while the store is down, with key %s", async (key) => {
    const [{ admin, client, lines, link }] = fleet()
    link.isDown = true
    expect(await admin.post({ ...open, key })).toEqual({
      status: 503,
      error: expect.stringContaining("this process only")
    })
    expect(await call(client, key)).toBe(OPEN)
    expect(lines).toMatchObject([{ ...open, shared: false }])
  })
})
