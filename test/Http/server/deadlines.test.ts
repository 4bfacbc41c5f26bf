import { once } from "node:events"
import { setTimeout as sleep } from "node:timers/promises"
import { Effect } from "effect"
import { HttpServerResponse } from "effect/http"
import { describe, expect, it } from "vitest"
import { limitRequests } from "../../../src/Http/effect.ts"
import { limitHandler } from "../../../src/Http/server/index.ts"
import { Resilience } from "../../../src/index.ts"
import { boom, caught, eventually, never, virtualTime } from "../../support/index.ts"
import { hanging, servers } from "./servers.ts"
import { ask, holds, serveEffect, signalled, TIME_LEFT } from "./services.ts"

const LATE = [504, "false"]
const SERVED = [200, null]

describe.each(Object.entries(servers))("%s", (name, start) => {
  it("answers a plain 504 at its timeout, which a caller cannot lengthen", async () => {
    const url = await start({ timeout: 30, trust: true, refuse: "mine" }, never)
    const response = await fetch(url, { headers: { [TIME_LEFT]: "3600000" } })
    expect([response.status, response.headers.get("x-should-retry"), await response.text()]).toEqual([
      ...LATE,
      "Gateway Timeout"
    ])
  })

  it.each([
    [TIME_LEFT, "30"],
    ["connect-timeout-ms", "30"],
    ["grpc-timeout", "30m"]
  ])("obeys a trusted caller's %s", async (name, value) =>
    expect(await ask(await start({ timeout: "1h", trust: true }, never), { [name]: value })).toEqual(LATE)
  )

  it("never starts a request whose time runs out before, or in the queue", async () => {
    const { handle, hung, letGo } = hanging()
    const started: Array<string> = []
    const spec = { trust: true, bulkhead: { concurrency: 1, queue: 5 } }
    const url = await start(spec, (path) => (started.push(path), handle(path)))
    expect(await ask(`${url}/spent`, { [TIME_LEFT]: "0" })).toEqual(LATE)
    const first = ask(`${url}/hang`)
    await eventually(() => expect(hung).toHaveLength(1))
    expect(await ask(`${url}/queued`, { [TIME_LEFT]: "30" })).toEqual(LATE)
    letGo()
    expect([await first, await ask(`${url}/next`), started]).toEqual([SERVED, SERVED, ["/hang", "/next"]])
  })

  it("never starts a request whose time runs out in one of the spec's functions", async () => {
    let [started, asked] = [0, Promise.resolve()]
    const url = await start({ timeout: 10, priority: () => (asked = sleep(40)) }, async () => (started++, 200))
    expect(await ask(url)).toEqual(LATE)
    await asked
    expect(started).toBe(0)
  })

  // limitRequests interrupts its handler.
  it.skipIf(name === "effect")("keeps the permit after the deadline, until the handler ends", async () => {
    const { handle, hung, letGo } = hanging()
    const url = await start({ trust: true, bulkhead: { concurrency: 1, queue: 0 }, abandonAfter: "1h" }, handle)
    await eventually(async () => {
      expect(await ask(`${url}/hang`, { [TIME_LEFT]: "50" })).toEqual(LATE)
      expect(hung).toHaveLength(1)
    })
    expect(await ask(url)).toEqual([503, null])
    letGo()
    await eventually(async () => expect(await ask(url)).toEqual(SERVED), 5000)
  })

  it.each<any>([
    ["off", undefined, SERVED],
    ["false", false, SERVED],
    ["a function that gives true", () => true, LATE],
    ["an async one", async () => true, LATE],
    ["one that gives false", async () => false, SERVED],
    ["one that gives 1", () => 1, SERVED],
    ["one that gives text", async () => "true", SERVED]
  ])("reads a caller's deadline or not, when trust is %s", async (_, trust, answer) =>
    expect(await ask(await start({ timeout: "1h", trust }), { [TIME_LEFT]: "0" })).toEqual(answer)
  )

  it("ignores a deadline that is not valid", async () => {
    const url = await start({ trust: true }, () => sleep(5, 200))
    for (const text of ["", "-1", "0.0", "soon", "2147483648", "9".repeat(30)])
      expect(await ask(url, { [TIME_LEFT]: text })).toEqual(SERVED)
  })

  it("gives no deadline to what skip chooses", async () => {
    const url = await start({ timeout: 1, trust: true, skip: () => true }, () => sleep(20, 200))
    expect(await ask(url, { [TIME_LEFT]: "0" })).toEqual(SERVED)
  })

  it("does not mark a 5xx of the handler's own", async () =>
    expect(await ask(`${await start({ timeout: "1h", trust: true })}/503`)).toEqual([503, null]))
})

it.each<any>([
  ["that is served as it is", (app) => app],
  ["that is interruptible, as a router's is", Effect.interruptible]
])("at the deadline, limitRequests interrupts a handler %s", async (_, around) => {
  let [started, stopped] = [0, 0]
  const app = Effect.sync(() => started++).pipe(
    Effect.andThen(Effect.never),
    Effect.as(HttpServerResponse.empty()),
    Effect.onInterrupt(() => Effect.sync(() => stopped++))
  )
  const url = await serveEffect(limitRequests({ timeout: 50 })(around(app)))
  await eventually(async () => expect([await ask(url), started > 0]).toEqual([LATE, true]))
  await eventually(() => expect(stopped).toBe(started), 3000)
})

describe.each(Object.entries(signalled))("signalOf, under %s", (_, start) => {
  const started = async (answer, spec = {}) => {
    const time = await virtualTime()
    const signals: Array<AbortSignal> = []
    const handle = (signal) => (signals.push(signal), answer(signal))
    const full = { timeout: 1000, bulkhead: { concurrency: 1, queue: 5 }, ...spec }
    const { limit, url } = await start(full, handle, { layer: time.layer })
    return { limit, signals, time, url, arrived: (count) => eventually(() => expect(signals).toHaveLength(count)) }
  }

  it.each([1000, undefined])("aborts when the client leaves, with a timeout of %s", async (timeout) => {
    const { arrived, signals, url } = await started(never, { timeout })
    const leaving = new AbortController()
    const asked = caught(fetch(url, { signal: leaving.signal }))
    await arrived(1)
    expect(signals[0]!.aborted).toBe(false)
    leaving.abort()
    await asked
    await eventually(() => expect(signals[0]!.aborted).toBe(true), 5000)
  })

  it("aborts at the deadline, and the permit is kept for abandonAfter", async () => {
    const { arrived, limit, signals, time, url } = await started(never, { abandonAfter: 500 })
    const asked = ask(url)
    await arrived(1)
    await time.advance(999)
    expect(signals[0]!.aborted).toBe(false)
    await time.advance(1)
    expect([await asked, signals[0]!.reason.name]).toEqual([LATE, "TimeoutError"])
    await time.advance(499)
    await holds(limit, { running: 1 })
    await time.advance(1)
    await holds(limit, { running: 0 })
  })

  it.each<any>([
    ["answers", () => 200],
    ["throws", (signal) => signal.throwIfAborted()]
  ])("a handler that %s as soon as it aborts does not replace the 504", async (_name, react) => {
    const { arrived, limit, time, url } = await started((signal) => once(signal, "abort").then(() => react(signal)))
    const asked = ask(url)
    await arrived(1)
    await time.advance(1000)
    expect(await asked).toEqual(LATE)
    await holds(limit, { running: 0 })
  })

  it("counts the time in the queue", async () => {
    const { handle, letGo } = hanging()
    const { arrived, limit, signals, time, url } = await started(() => handle("/hang"))
    const first = ask(url)
    await arrived(1)
    const second = ask(url)
    await holds(limit, { queued: 1 })
    await time.advance(600)
    letGo()
    await arrived(2)
    await time.advance(400)
    expect([await first, await second, signals.map(({ aborted }) => aborted)]).toEqual([SERVED, LATE, [false, true]])
  })

  it("does not abort after a normal end, and leaves no timer", async () => {
    const { limit, signals, time, url } = await started(() => 200)
    expect(await ask(url)).toEqual(SERVED)
    await holds(limit, { running: 0 })
    expect(await time.sleeps()).toBe(0)
    await time.advance(2000)
    expect(signals.map(({ aborted }) => aborted)).toEqual([false])
  })

  it("works for a request that is skipped, and throws for one that it has not seen", async () => {
    const { limit, signals, url } = await started(() => 200, { skip: () => true })
    expect([await ask(url), signals]).toEqual([SERVED, [expect.any(AbortSignal)]])
    for (const other of [new Request(url), {}, undefined, "text"])
      expect(() => limit.signalOf(other as any)).toThrow(/signalOf/)
  })
})

it("limitHandler marks no Response that other requests are given too", async () => {
  const shared = new Response(null, { status: 500 })
  const client = Resilience.toPromise({ retry: { backoff: { type: "immediate" } } })
  const limited = limitHandler(
    async (request) => {
      if (request.url.endsWith("/call"))
        await caught(client.execute(() => Promise.reject(boom), { signal: limited.signalOf(request) }))
      return shared
    },
    { trust: true }
  )
  const markOf = async (path) => (await limited(new Request(`http://app.test${path}`))).headers.get("x-should-retry")
  expect([await markOf("/call"), await markOf("/")]).toEqual(["false", null])
})
