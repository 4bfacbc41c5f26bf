/** Services that call services, on real sockets. */
import { Effect } from "effect"
import { FetchHttpClient, HttpClient, HttpServerResponse } from "effect/http"
import { describe, expect, it } from "vitest"
import { resilientFetch } from "../../src/Http/client/fetch.ts"
import { limitRequests, resilientClient, withRequestOptions } from "../../src/Http/effect.ts"
import { Resilience } from "../../src/index.ts"
import { serve, statuses } from "../support/http.ts"
import { boom, caught, eventually } from "../support/index.ts"
import { quick } from "./client/drivers.ts"
import { hanging, servers } from "./server/servers.ts"
import { ask, holds, PRIORITY, relays, serveEffect, signalled, TIME_LEFT } from "./server/services.ts"

const prioritiesAt = ({ seen }) => seen.map(({ headers }) => headers[PRIORITY])
/** Never answers /hang, and otherwise gives the status that the path names. */
const byPath = (response, _, { url }) => url === "/hang" || response.writeHead(Number(url.slice(1)) || 200).end()

describe.each(Object.entries(relays))("a call inside %s", (_, relay) => {
  it.each<any>([
    ["a trusted caller's", { trust: true }, "4", "4"],
    ["not that of any other", { timeout: "1h" }, "4", "2"],
    ["nor if trust is not exactly true", { trust: () => "yes" }, "4", "2"],
    ["nor one that is not valid", { trust: true }, "9", "2"],
    ["the server's own first", { trust: true, priority: async () => "low" }, "4", "1"],
    ["unless that is undefined", { trust: true, priority: () => undefined }, "3", "3"],
    ["also with only a bulkhead", { bulkhead: { concurrency: 1 }, priority: () => "high" }, "4", "3"]
  ])("has the request's priority: %s", async (_name, spec, given, sent) => {
    const last = await serve(byPath)
    await ask(await relay(spec, last.url, {}), { [PRIORITY]: given })
    expect(prioritiesAt(last)).toEqual([sent])
  })

  it("has the lesser of the caller's time and the server's", async () => {
    const last = await serve(byPath)
    const url = await relay({ trust: true, timeout: "2 min" }, last.url, { timeout: false, totalTimeout: false })
    for (const millis of ["60000", "600000"]) await ask(url, { [TIME_LEFT]: millis })
    expect(last.seen.map(({ headers }) => Math.ceil(headers[TIME_LEFT] / 60_000))).toEqual([1, 2])
  })

  it("ends at the deadline", async () => {
    const last = await serve(byPath)
    const url = await relay({ timeout: 100 }, last.url, { timeout: false, totalTimeout: false })
    await eventually(async () =>
      expect([await ask(`${url}/hang`), last.seen.length > 0]).toEqual([[504, "false"], true])
    )
    await eventually(() => expect(last.seen.filter(({ closed }) => !closed)).toEqual([]), 3000)
  })

  it.each<any>([
    ["marks a 5xx when it has given up", { trust: true }, quick, 502, "false", 4],
    ["also under timeout alone", { timeout: "1h" }, quick, 502, "false", 4],
    ["but not with neither option", { bulkhead: { concurrency: 1 } }, quick, 502, null, 4],
    ["nor a status under 500", { trust: true }, quick, 429, null, 4],
    ["nor if it has no retry", { trust: true }, { retry: false }, 502, null, 1]
  ])("%s", async (_name, spec, client, status, mark, tries) => {
    const last = await serve(byPath)
    const url = await relay(spec, last.url, client)
    expect([await ask(`${url}/${status}`), last.seen.length]).toEqual([[status, mark], tries])
  })

  it("marks a 5xx when it is refused by its own circuit", async () => {
    const last = await serve(byPath)
    const url = await relay({ trust: true }, last.url, { retry: false, circuitBreaker: { consecutiveFailures: 1 } })
    await ask(`${url}/502`)
    expect([await ask(url), last.seen.length]).toEqual([[500, "false"], 1])
  })

  it("passes a mark on, and only for that request", async () => {
    const last = await serve((response, number) =>
      response.writeHead(502, number === 1 ? { "x-should-retry": "false" } : {}).end()
    )
    const url = await relay({ trust: true }, last.url, { retry: false })
    expect([await ask(url), await ask(url)]).toEqual([
      [502, "false"],
      [502, null]
    ])
  })

  it("opens no circuit when a caller's short deadline cuts it", async () => {
    const last = await serve(byPath)
    const url = await relay({ trust: true, timeout: "1 min" }, last.url, { circuitBreaker: { consecutiveFailures: 1 } })
    while (last.seen.filter((seen) => seen.url === "/hang").length < 3) {
      expect(await ask(`${url}/hang`, { [TIME_LEFT]: "40" })).toEqual([504, "false"])
      expect(await ask(url)).toEqual([200, null])
    }
  })

  it("opens one when the server's own timeout does", async () => {
    const last = await serve(byPath)
    const url = await relay({ timeout: 100 }, last.url, { circuitBreaker: { consecutiveFailures: 1 } })
    await eventually(async () => expect(await ask(`${url}/hang`)).toEqual([500, "false"]), 3000)
  })
})

describe.each(Object.entries(signalled))("under %s", (_, start) => {
  it("nested clients keep the request's priority and deadline, unless a call gives its own", async () => {
    const last = await serve(byPath)
    const send = resilientFetch({ propagate: [last.url], timeout: false, totalTimeout: false })
    const [outer, inner] = [Resilience.toPromise({ retry: true }), Resilience.toPromise({ timeout: "1h" })]
    const { url } = await start({ trust: true }, async (signal) => {
      for (const [first, second] of [[], ["low"], ["low", "high"]] as Array<any>)
        await outer.execute(
          (one) =>
            inner.execute((two) => send(last.url, { signal: two.signal, resilience: { priority: second } }), {
              signal: one.signal
            }),
          { signal, priority: first }
        )
      return (await send(last.url)).status
    })
    await ask(url, { [PRIORITY]: "4", [TIME_LEFT]: "60000" })
    expect(prioritiesAt(last)).toEqual(["4", "1", "3", "2"])
    expect(last.seen.map(({ headers }) => headers[TIME_LEFT] <= 60_000)).toEqual([true, true, true, false])
  })

  it("a shared run has its starter's priority, but no deadline", async () => {
    const last = await serve(byPath)
    const send = resilientFetch({ propagate: [last.url], timeout: false, totalTimeout: false })
    const shared = Resilience.toPromise({ singleFlight: true })
    const { url } = await start({ trust: true }, (signal) =>
      shared.execute(async (run) => (await send(last.url, { signal: run.signal })).status, { signal, cacheKey: "a" })
    )
    await ask(url, { [PRIORITY]: "4", [TIME_LEFT]: "60000" })
    expect(last.seen.map(({ headers }) => [headers[PRIORITY], headers[TIME_LEFT]])).toEqual([["4", undefined]])
  })

  it("a 5xx is not marked if the retry inside has succeeded", async () => {
    const last = await serve(statuses(502, 200))
    const send = resilientFetch(quick)
    const { url } = await start({ trust: true }, async (signal) => (await send(last.url, { signal }), 500))
    expect([await ask(url), last.seen.length]).toEqual([[500, null], 2])
  })

  it("the error page of a handler that throws what a retry gave up on is marked", async () => {
    const client = Resilience.toPromise(quick)
    const { url } = await start({ trust: true }, (signal) => client.execute(() => Promise.reject(boom), { signal }))
    expect(await ask(url)).toEqual([500, "false"])
  })
})

it("in Effect, nested policies and child fibers keep the request's priority, unless a call gives its own", async () => {
  const last = await serve(byPath)
  const client: any = resilientClient({ propagate: [last.url] })(
    Effect.runSync(Effect.provide(HttpClient.HttpClient, FetchHttpClient.layer))
  )
  const call: any = client.get(last.url)
  const app = Effect.all([
    call.pipe(Resilience.timeout("1h"), Resilience.retry({ retries: 1 })),
    Effect.all([call, call], { concurrency: 2 }),
    call.pipe(withRequestOptions({ priority: "low" })),
    call
  ]).pipe(Effect.as(HttpServerResponse.empty()))
  expect(await ask(await serveEffect(limitRequests({ trust: true })(app)), { [PRIORITY]: "4" })).toEqual([204, null])
  expect(prioritiesAt(last)).toEqual(["4", "4", "4", "1", "4"])
})

it.each(Object.entries(servers))("%s: a trusted priority takes a place in a full queue", async (_, start) => {
  const { handle, hung, letGo } = hanging()
  const url = await start({ trust: true, bulkhead: { concurrency: 1, queue: 1 } }, handle)
  const first = ask(`${url}/hang`)
  await eventually(() => expect(hung).toHaveLength(1))
  const normal = [ask(url), ask(url)]
  await Promise.race(normal)
  const critical = ask(url, { [PRIORITY]: "4" })
  expect(await Promise.all(normal)).toEqual([
    [503, null],
    [503, null]
  ])
  letGo()
  expect([(await first)[0], (await critical)[0]]).toEqual([200, 200])
})

describe.each([
  ["express", "hono", "effect"],
  ["effect", "express", "hono"],
  ["hono", "effect", "express"]
])("a chain of %s, %s and %s", (...names) => {
  const chain = async (last, client = {}, spec = {}) => {
    let next = last
    for (const name of names.toReversed())
      next = await relays[name]({ trust: true, ...spec }, next, { ...quick, ...client })
    return next
  }

  it("carries the priority and the time, and only the last link retries", async () => {
    const last = await serve(byPath)
    const url = await chain(last.url, { timeout: false, totalTimeout: false })
    expect(await ask(`${url}/502`, { [PRIORITY]: "3", "grpc-timeout": "1M" })).toEqual([502, "false"])
    expect(prioritiesAt(last)).toEqual(["3", "3", "3", "3"])
    expect(last.seen.filter(({ headers }) => headers[TIME_LEFT] < 60_000)).toHaveLength(4)
  })

  it("serves patient callers, while hasty ones leave the last queue and open no circuit", async () => {
    const { handle, hung, letGo } = hanging()
    const [arrived, started]: [Array<string>, Array<string>] = [[], []]
    const spec = { trust: ({ url }) => arrived.push(url) > 0, bulkhead: { concurrency: 1, queue: 50 } }
    const last = await signalled.express(spec, (_, path) => (started.push(path), handle(path)))
    const url = await chain(last.url, { circuitBreaker: { consecutiveFailures: 1 } }, { timeout: "1 min" })
    const patient = [ask(`${url}/hang`)]
    await eventually(() => expect(hung).toHaveLength(1))
    for (const millis of ["50", "100", "150"]) {
      patient.push(ask(`${url}/patient`, { [TIME_LEFT]: "30000" }))
      const hasty = await Promise.all([1, 2, 3].map(() => ask(`${url}/hasty`, { [TIME_LEFT]: millis })))
      expect(hasty).toEqual(Array(3).fill([504, "false"]))
    }
    await eventually(() => expect(arrived.filter((path) => path === "/patient")).toHaveLength(3))
    await holds(last.limit, { queued: 3 })
    letGo()
    expect(await Promise.all([...patient, ask(`${url}/patient`)])).toEqual(Array(5).fill([200, null]))
    expect(started).toEqual(["/hang", ...Array(4).fill("/patient")])
  })

  it("ends the last call when the client leaves", async () => {
    const last = await serve(byPath)
    const leaving = new AbortController()
    const asked = caught(fetch(`${await chain(last.url)}/hang`, { signal: leaving.signal }))
    await eventually(() => expect(last.seen).toHaveLength(1))
    leaving.abort()
    await asked
    await eventually(() => expect(last.seen[0].closed).toBe(true), 3000)
  })
})
