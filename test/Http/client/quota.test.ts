/** What one response says about later requests: a spent quota, a 429, or "do not retry". */
import { describe, expect, it } from "vitest"
import { resilientFetch } from "../../../src/Http/client/fetch.ts"
import { serve, statuses } from "../../support/http.ts"
import { caught, tags, virtualTime, watch } from "../../support/index.ts"
import { clients, quick, read } from "./drivers.ts"

const spent = (seconds) => ({ "x-ratelimit-remaining": "0", "x-ratelimit-reset": String(seconds) })
const always = (status, headers?) => serve((response) => response.writeHead(status, headers).end("text"))

describe.each(clients)("%s with followQuota", (_, make) => {
  it.each([{}, { streaming: true }])("and %j, ten calls wait for the reset that a 200 named", async (spec) => {
    let reset
    const { seen, url } = await serve((response, n) => {
      reset ??= performance.now() + 195
      response.writeHead(n > 1 && performance.now() < reset ? 429 : 200, n === 1 ? spent(0.2) : {}).end("text")
    })
    const { send } = make({ ...spec, followQuota: true, retry: false })
    await read(send(url))
    expect(await Promise.all(Array.from({ length: 10 }, () => read(send(url))))).toEqual(Array(10).fill("200 text"))
    expect(seen).toHaveLength(11)
  })

  it.each<any>([
    ["a spent quota", 200, spent(100), {}, 100],
    ["the RateLimit field", 200, { ratelimit: '"a";r=0;t=100' }, {}, 100],
    ["a 403 with a spent quota", 403, spent(100), {}, 100],
    ["a 429 that names a wait", 429, { "retry-after": "100" }, {}, 100],
    ["a reset in a day, which counts as an hour", 200, spent(86_400), {}, 3600],
    ["a reset past a short deadline", 200, spent(20), { totalTimeout: "10s" }, 20],
    ["a reset past a minute, with no deadline", 200, spent(70), { totalTimeout: false }, 70],
    [
      "a reset past the user's maxWait",
      200,
      spent(20),
      { retry: false, rateLimit: { limit: 100, per: "1s", maxWait: "1s" } },
      20
    ]
  ])("the next request fails at once after %s", async (_name, status, headers, spec, seconds) => {
    const [{ seen, url }, { send }] = [await always(status, headers), make({ followQuota: true, ...spec })]
    expect((await send(url)).status).toBe(status)
    const error = await caught(send(url))
    expect([error._tag, Math.ceil(error.retryAfterMs / 10_000) * 10, seen.length]).toEqual([
      "RateLimitError",
      seconds,
      1
    ])
  })

  it.each<any>([
    ["a quota with some left", 200, { ...spent(100), "x-ratelimit-remaining": "1" }, true],
    ["a reset alone", 200, { "x-ratelimit-reset": "100" }, true],
    ["a 503 with Retry-After", 503, { "retry-after": "100" }, true],
    ["a 429 that names no wait", 429, {}, true],
    ["a spent quota, if it is off", 200, spent(100), false]
  ])("nothing waits after %s", async (_name, status, headers, followQuota) => {
    const [{ url }, { send }] = [await always(status, headers), make({ followQuota, retry: false, totalTimeout: 900 })]
    expect([(await send(url)).status, (await send(url)).status]).toEqual([status, status])
  })

  it("other origins and keys go on", async () => {
    const [one, two, { send }] = [
      await always(200, spent(100)),
      await always(200, spent(100)),
      make({ followQuota: true })
    ]
    const ann = { resilience: { key: "ann" } }
    for (const [{ url }, init] of [[one], [two], [one, ann]] as any) await send(url, init)
    expect(await caught(send(one.url, ann))).toMatchObject({ _tag: "RateLimitError", key: "ann" })
  })

  it("requests go to the endpoint whose quota is not spent", async () => {
    const [first, second] = [await always(200, spent(100)), await always(200)]
    const { send } = make({ followQuota: true }, { endpoints: [first.url, second.url] })
    for (let call = 0; call < 4; call++) await send("/", { method: "POST", body: "order" })
    expect([first.seen.length, second.seen.length]).toEqual([1, 3])
  })

  it("needs its rate limiter", () => expect(() => make({ followQuota: true, rateLimit: false })).toThrow("followQuota"))
})

it.each<any>([
  ["no deadline", { totalTimeout: false }, {}, 50],
  ["a long deadline", { totalTimeout: "10 min" }, {}, 300],
  ["a long deadline of its own", {}, { totalTimeout: "10 min" }, 300]
])("with followQuota and %s, a request waits long", async (_, spec, resilience, seconds) => {
  const time = await virtualTime()
  // This fetch opens no socket.
  const fetch = async () => new Response(null, { headers: spent(seconds) })
  const wrapped = resilientFetch({ followQuota: true, ...spec }, { fetch, layer: time.layer })
  await wrapped("http://localhost/")
  const next = watch(wrapped("http://localhost/", { resilience }))
  await time.advance(seconds * 1000 - 1)
  expect([next.state, next.error?._tag]).toEqual(["pending", undefined])
  await time.advance(seconds * 200)
  await expect.poll(() => next.state).toBe("fulfilled")
})

describe.each(clients)("%s", (_, make) => {
  describe("x-should-retry: false", () => {
    const marked = () => always(503, { "x-should-retry": "false" })

    it.each<any>([
      ["the preset", quick],
      ["the user's whenResult", { retry: { ...quick.retry, whenResult: () => true } }],
      ["repeatOn", { ...quick, repeatOn: [503] }],
      ["a hedge", { retry: false, hedge: { delay: "5s" } }],
      ["streaming", { ...quick, streaming: true }]
    ])("is not repeated by %s", async (_name, spec) => {
      const { seen, url } = await marked()
      expect([await read(make(spec).send(url)), seen.length]).toEqual(["503 text", 1])
    })

    it.each<any>([
      ["a hedge", {}],
      ["a retry", { ...quick, hedge: false }],
      ["both", quick]
    ])("with %s, each endpoint is tried once", async (_name, spec) => {
      const servers = [await marked(), await marked(), await always(200)]
      const answerOf = (list) => read(make(spec, { endpoints: list.map(({ url }) => url) }).send("/"))
      expect([await answerOf(servers), await answerOf(servers.slice(0, 2))]).toEqual(["200 text", "503 text"])
      expect(servers.map(({ seen }) => seen.length)).toEqual([2, 2, 1])
    })

    it("an endpoint that said so is not tried again when another fails", async () => {
      const [first, second] = [await marked(), await always(500)]
      await make({ ...quick, hedge: false }, { endpoints: [first.url, second.url] }).send("/")
      expect(first.seen).toHaveLength(1)
    })

    it("is a refusal to the breaker, which stays closed while some are served", async () => {
      const { url } = await serve((response, n) =>
        response.writeHead(n % 4 === 1 ? 200 : 500, { "x-should-retry": "false" }).end()
      )
      const { events, send } = make({})
      for (let call = 0; call < 20; call++) await send(url)
      expect(tags(events, /CircuitOpened/)).toEqual([])
    })
  })

  it.each([
    [{}, 150],
    [{ "retry-after": "20" }, 1]
  ])("an endpoint that answers 429 with %j costs no call", async (headers, most) => {
    const [busy, well] = [await always(429, headers), await serve(statuses(200))]
    const { send } = make({}, { endpoints: [busy.url, well.url] })
    const answers = new Set<number>()
    for (let call = 0; call < 150; call++) answers.add((await send("/")).status)
    expect([...answers]).toEqual([200])
    expect(busy.seen.length).toBeLessThanOrEqual(most)
  })

  it("an endpoint that hangs is dropped", async () => {
    const [hung, well] = [await serve(() => {}), await serve(statuses(200))]
    const { events, send } = make({ hedge: { delay: 30 } }, { endpoints: [hung.url, well.url] })
    for (let call = 0; call < 30; call++) expect((await send("/")).status).toBe(200)
    expect(events.find(({ _tag }) => _tag === "KeyEjected")).toMatchObject({ reason: "unanswered" })
    expect(hung.seen.length).toBeLessThan(15)
  })
})
