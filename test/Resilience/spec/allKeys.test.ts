import { Effect, Layer } from "effect"
import { describe, expect, it, onTestFinished } from "vitest"
import { hedgedFetch, resilientFetch } from "../../../src/Http/client/fetch.ts"
import { limitHandler } from "../../../src/Http/server/index.ts"
import { MemoryStoreLayer, Store } from "../../../src/index.ts"
import { caught, never, turn, virtualTime, watch } from "../../support/index.ts"

const [A, B, C] = ["https://a.test", "https://b.test", "https://c.test"] as const
const plain = { retry: false, timeout: false, totalTimeout: false, circuitBreaker: { openFor: "1m" } }
const limited = { rateLimit: { limit: 5, per: "1h" } }

/** Fetches that share a TestClock and a memory store. Nothing is sent: a stub answers. */
const world = async () => {
  const time = await virtualTime()
  const store = Effect.runSync(Effect.provide(Effect.service(Store), Layer.provide(MemoryStoreLayer, time.layer)))
  const layer = Layer.merge(time.layer, Layer.succeed(Store, store))
  const client = (spec = {}, endpoints?: Array<string>) => {
    const sent: Array<string> = []
    const stub = async (input) => {
      const url = String(input.url ?? input)
      sent.push(url)
      return url.endsWith("/hang") ? never() : new Response("ok")
    }
    const rest: [any, any] = [
      { ...plain, ...spec },
      { layer, fetch: stub }
    ]
    const fetch: any = endpoints ? hedgedFetch(endpoints, ...rest) : resilientFetch(...rest)
    onTestFinished(fetch.dispose)
    const visit = async (...urls) => {
      const seen: Array<unknown> = []
      for (const url of urls)
        seen.push(
          await fetch(url).then(
            ({ status }) => status,
            (error) => error.reason ?? error
          )
        )
      return seen
    }
    return { fetch, breaker: fetch.circuitBreaker, limiter: fetch.rateLimiter, sent, visit }
  }
  return { ...time, client }
}

describe.each([
  ["before any request", [], false],
  ["after requests", [A, B], false],
  ["before any request, shared", [], true],
  ["after requests, shared", [A, B], true]
])("with no key, %s", (_, earlier, shared) => {
  const prepared = async () => {
    const { advance, client } = await world()
    const made = client({ circuitBreaker: { openFor: "1m", shared }, rateLimit: { ...limited.rateLimit, shared } })
    await made.visit(...earlier)
    return { ...made, advance }
  }

  it("open stops every origin, and a later one for the time that is left", async () => {
    const { advance, breaker, fetch, sent, visit } = await prepared()
    await breaker.open({ openFor: "10s" })
    expect(await breaker.state()).toMatchObject({ _tag: "Open", reason: "manual", retryAfterMs: 10_000 })
    expect((await fetch.health()).status).toBe("degraded")
    await advance("4 seconds")
    expect(await visit(A, B)).toEqual(["open", "open"])
    expect(await caught(fetch(C))).toMatchObject({ key: C, retryAfterMs: 6000 })
    expect(sent).toHaveLength(earlier.length)
    await advance("6 seconds")
    expect(await visit(A, B, C, "https://d.test")).toEqual([200, 200, 200, 200])
    expect([(await breaker.state())._tag, (await fetch.health()).status]).toEqual(["Closed", "ok"])
  })

  it("health is ok after an opening that no request met", async () => {
    const { advance, breaker, fetch, visit } = await prepared()
    await breaker.open()
    await advance("1 minute")
    expect(await visit(A, B)).toEqual([200, 200])
    expect([(await breaker.state())._tag, (await fetch.health()).status]).toEqual(["Closed", "ok"])
  })

  it("reset closes them all, and spares later origins", async () => {
    const { breaker, fetch, visit } = await prepared()
    await breaker.open()
    expect(await visit(A)).toEqual(["open"])
    await breaker.reset()
    expect(await visit(A, B, C)).toEqual([200, 200, 200])
    expect((await fetch.health()).status).toBe("ok")
  })

  it("one origin can be reset, even before its first request", async () => {
    const { breaker, visit } = await prepared()
    await breaker.open()
    for (const key of [A, C]) await breaker.reset({ key })
    expect(await visit(A, B, C)).toEqual([200, "open", 200])
  })

  it("isolate holds every origin until it is released, whatever is reset", async () => {
    const { advance, breaker, fetch, visit } = await prepared()
    const release = await breaker.isolate()
    expect((await breaker.state())._tag).toBe("Isolated")
    await breaker.reset()
    await advance("2 minutes")
    expect(await visit(A, B, C)).toEqual(["isolated", "isolated", "isolated"])
    await release()
    expect(await visit(A, B, C, "https://d.test")).toEqual([200, 200, 200, 200])
    expect((await fetch.health()).status).toBe("ok")
  })

  it("pause stops every origin, and a later one for the time that is left", async () => {
    const { advance, fetch, limiter, visit } = await prepared()
    await limiter.pause("10s")
    await advance("4 seconds")
    expect([(await limiter.state()).pausedForMs, (await limiter.check()).retryAfterMs]).toEqual([6000, 6000])
    expect(await visit(A, B)).toEqual(["paused", "paused"])
    expect(await caught(fetch(C))).toMatchObject({ reason: "paused", retryAfterMs: 6000 })
    await advance("6 seconds")
    expect(await visit(A, B, C, "https://d.test")).toEqual([200, 200, 200, 200])
  })

  it("the limiter reads as its most spent origin, and reset refills all", async () => {
    const { limiter, visit } = await prepared()
    await visit(A, ...Array(5).fill(B), C)
    expect((await limiter.state()).remaining).toBe(0)
    expect((await limiter.check()).retryAfterMs).toBeGreaterThan(0)
    await limiter.pause("1m")
    await limiter.reset()
    expect(await limiter.state()).toMatchObject({ remaining: 5, pausedForMs: 0 })
    expect(await visit(B, "https://d.test")).toEqual([200, 200])
  })
})

describe("resilientFetch", () => {
  it("gives the worst circuit as its state", async () => {
    const { advance, client } = await world()
    const { breaker, visit } = client()
    await visit(A, B, C)
    await breaker.open({ key: B, openFor: "1s" })
    await advance("1 second")
    expect((await breaker.state())._tag).toBe("HalfOpen")
    await breaker.open({ key: A, openFor: "5s" })
    await breaker.open({ key: C, openFor: "9s" })
    expect(await breaker.state()).toMatchObject({ _tag: "Open", retryAfterMs: 9000 })
    await breaker.isolate({ key: B })
    expect((await breaker.state())._tag).toBe("Isolated")
  })

  it.each([`${A}/`, `${A}/users?id=7`, "HTTPS://A.test:443/x", new URL(`${A}/x`)])(
    "reads %s as its origin",
    async (key) => {
      const { breaker, visit } = (await world()).client()
      await breaker.open({ key })
      expect([await visit(A, B), (await breaker.state({ key }))._tag]).toEqual([["open", 200], "Open"])
    }
  )

  it("keeps a URL that requests give as their own key", async () => {
    const { breaker, fetch, visit } = (await world()).client()
    const init = { resilience: { key: `${A}/search` } }
    await fetch(A, init)
    await breaker.open(init.resilience)
    expect([(await caught(fetch(A, init))).reason, await visit(A)]).toEqual(["open", [200]])
  })

  it("refuses bad options, and opens nothing", async () => {
    const { breaker, limiter, visit } = (await world()).client(limited)
    for (const control of [() => breaker.open({ openFor: "soon" }), () => breaker.open(A), () => limiter.pause("soon")])
      expect((await caught(control()))._tag).toBe("InvalidOptionsError")
    expect(await visit(A)).toEqual([200])
  })

  it.each([[[B]], [[]]])("resets what another process opened, after requests to %j", async (earlier) => {
    const { advance, client } = await world()
    const [one, other] = [1, 2].map(() => client({ circuitBreaker: { shared: true } }))
    await one!.visit(A)
    await other!.visit(...earlier)
    await one!.breaker.open()
    await advance("1 second")
    expect(await one!.visit(A)).toEqual(["open"])
    await other!.breaker.reset()
    await advance("1 second")
    expect([await one!.visit(A), await other!.visit(A)]).toEqual([[200], [200]])
  })

  it("gives the fleet's worst circuit before its own first request", async () => {
    const { client } = await world()
    const [one, other] = [1, 2].map(() => client({ circuitBreaker: { shared: true } }))
    await one!.breaker.open({ key: A })
    expect((await other!.breaker.state())._tag).toBe("Open")
  })

  it("is closed again after a second opening, though the first came before any request", async () => {
    const { advance, client } = await world()
    const { fetch, visit } = client()
    for (let round = 0; round < 2; round++) {
      await fetch.circuitBreaker.open()
      await advance("1 minute")
      expect(await visit(A)).toEqual([200])
      expect((await fetch.health()).status).toBe("ok")
    }
  })

  it("says which HTTP options a reconfiguration has changed", async () => {
    const { fetch } = (await world()).client()
    const changes: Array<unknown> = []
    fetch.onEvent((event) => event._tag === "Reconfigured" && changes.push(event.changes))
    await fetch.reconfigure({ ...plain, idempotencyKey: true })
    expect(changes).toEqual([[{ option: "idempotencyKey", from: null, to: true }]])
  })

  it("reconfigures its bulkhead for every origin, and keeps the rest", async () => {
    const { fetch, sent, visit } = (await world()).client({ bulkhead: { concurrency: 1, queue: 1 } })
    await visit(A)
    const before = fetch.describe()
    for (const _ of [1, 2]) watch(fetch(`${B}/hang`))
    await turn()
    expect([await fetch.bulkhead.state(), await visit(B)]).toMatchObject([{ running: 1, queued: 1 }, ["full"]])
    await fetch.bulkhead.reconfigure({ concurrency: 2 })
    await turn()
    expect([await fetch.bulkhead.state(), sent.length]).toMatchObject([{ running: 2, queued: 0 }, 3])
    expect(JSON.stringify(fetch.describe())).toBe(JSON.stringify(before).replace('"concurrency":1', '"concurrency":2'))
  })
})

describe("hedgedFetch", () => {
  const endpoints = [`${A}/v1`, `${B}/v1`]

  it("opens and resets every endpoint before any request", async () => {
    const { breaker, fetch, sent, visit } = (await world()).client({}, endpoints)
    await breaker.open()
    const { circuits } = (await fetch.health()).policies[0].stages.circuitBreaker
    expect(circuits.map(({ key }) => key)).toEqual(endpoints)
    expect([await visit("/users"), sent]).toEqual([["open"], []])
    await breaker.reset()
    expect(await visit("/users")).toEqual([200])
  })

  it.each([A, `${A}/v1/`, `${A}/v1/users?id=7`])("reads %s as its endpoint", async (key) => {
    const { breaker, sent, visit } = (await world()).client({}, endpoints)
    await breaker.open({ key })
    expect([await visit("/users"), sent]).toEqual([[200], [`${B}/v1/users`]])
  })
})

describe.each([false, true])("a server's rate limiter; shared: %s", (shared) => {
  const server = async () => {
    const { advance, layer } = await virtualTime()
    const handler = limitHandler(
      () => new Response("ok"),
      { rateLimit: { limit: 1, per: "1h", shared }, key: (request) => request.headers.get("user") },
      { layer: Layer.provideMerge(MemoryStoreLayer, layer) }
    )
    onTestFinished(handler.dispose)
    const visit = (...users) =>
      Promise.all(users.map(async (user) => (await handler(new Request(A, { headers: { user } }))).status))
    return { advance, limiter: handler.rateLimiter, visit }
  }

  it("reads and resets all clients", async () => {
    const { limiter, visit } = await server()
    expect((await limiter.state()).remaining).toBe(1)
    await visit("ann", "bob")
    expect([await visit("ann", "bob"), (await limiter.state()).remaining]).toEqual([[429, 429], 0])
    await limiter.reset()
    expect(await visit("ann", "bob")).toEqual([200, 200])
  })

  it("pauses clients that it has not seen", async () => {
    const { advance, limiter, visit } = await server()
    await limiter.pause("10s")
    expect(await visit("ann", "bob")).toEqual([429, 429])
    await advance("10 seconds")
    expect(await visit("ann", "cy")).toEqual([200, 200])
  })

  it("takes a key that is a URL as it is", async () => {
    const { limiter, visit } = await server()
    await limiter.pause("10s", { key: `${A}/app` })
    expect(await visit(`${A}/app`, A)).toEqual([429, 200])
  })
})
