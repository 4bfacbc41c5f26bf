/** Which requests are sent again, and when, in both clients. */
import { once } from "node:events"
import { createServer } from "node:http2"
import { inspect } from "node:util"
import { Effect } from "effect"
import { HttpClient } from "effect/http"
import { Agent, errors, fetch as undiciFetch, ProxyAgent } from "undici"
import { describe, expect, it, onTestFinished } from "vitest"
import { resilientFetch } from "../../../src/Http/client/fetch.ts"
import { listen, refusedUrl, serve, statuses } from "../../support/http.ts"
import { caught, eventually, tags } from "../../support/index.ts"
import { clients, quick, read, viaEffect } from "./drivers.ts"

const post = { method: "POST", body: "order" }

const through = (dispatcher) => {
  onTestFinished(() => dispatcher.destroy())
  return { fetch: (input, init) => undiciFetch(input, { ...init, dispatcher }) }
}

const delays = (events) => events.flatMap((event) => event.delayMs ?? [])

describe.each(clients)("%s", (_, make) => {
  it("an unknown 5xx counts against the circuit", async () => {
    const { url } = await serve(statuses(529))
    const { send } = make({ retry: false, circuitBreaker: { consecutiveFailures: 1 } })
    await send(url)
    expect((await caught(send(url)))._tag).toBe("CircuitOpenError")
  })

  it("repeats a QUERY", async () => {
    const { seen, url } = await serve(statuses(503, 200))
    const asSearch = (input, init) => fetch(input, { ...init, method: "SEARCH" })
    // The parser of Node 20's server does not know the method.
    expect(await read(make(quick, { fetch: asSearch }).send(url, { method: "QUERY", body: "q" }))).toBe("200 body 2")
    expect(seen.map(({ body }) => String(body))).toEqual(["q", "q"])
  })

  describe("with an Idempotency-Key", () => {
    /** The first try works on until a repeat has met it. */
    const slowOriginal = () => serve((response, n) => n > 1 && response.writeHead(n === 2 ? 409 : 201).end("made"))

    it("a repeat that overtakes the first try waits for its result", async () => {
      const { seen, url } = await slowOriginal()
      const { events, send } = make({ ...quick, timeout: 500, idempotencyKey: true })
      expect([await read(send(url, post)), delays(events)]).toEqual(["201 made", [0, 1000]])
      expect(new Set(seen.map(({ headers }) => headers["idempotency-key"])).size).toBe(1)
    })

    it("a hedge that overtakes it is no answer", async () => {
      let first
      const { url } = await serve((response, n) => {
        if (n === 1) first = response
        else response.writeHead(409).end(() => setTimeout(() => first.writeHead(201).end("made"), 100))
      })
      expect(await read(make({ hedge: { delay: 200 }, retry: false, idempotencyKey: true }).send(url, post))).toBe(
        "201 made"
      )
    })

    it.each([
      [503, "409 body 2"],
      [429, "409 body 2"],
      [504, "201 body 3"]
    ])("a 409 after a try that got %i gives %s", async (first, answer) => {
      const { url } = await serve(statuses(first, 409, 201))
      expect(await read(make({ ...quick, idempotencyKey: true }).send(url, post))).toBe(answer)
    })

    it("a 409 after a try that never left is the answer", async () => {
      const { url } = await serve(statuses(409, 201))
      const { send } = make({ idempotencyKey: true, ...quick }, { endpoints: [await refusedUrl(), url] })
      expect(await read(send("/", post))).toBe("409 body 1")
    })

    it("a 409 to the first try is the answer", async () => {
      const { url } = await serve(statuses(409, 200))
      expect(await read(make({ ...quick, idempotencyKey: true }).send(url, post))).toBe("409 body 1")
    })
  })

  it("repeatOn repeats a POST after those statuses alone, and never a stream", async () => {
    const { seen, url } = await serve(statuses(429, 423, 500, 429))
    const { send } = make({ ...quick, repeatOn: [423, 429] })
    expect(await read(send(url, post))).toBe("500 body 3")
    expect(await read(send(url, { method: "POST", body: new Blob(["order"]).stream() }))).toBe("429 body 4")
    expect(seen.map(({ body }) => String(body))).toEqual(Array(4).fill("order"))
  })

  it("without a key, a 409 after a try with no answer is a true conflict", async () => {
    const { url } = await serve((response, n) => (n === 1 ? response.destroy() : statuses(409)(response, n)))
    expect(await read(make(quick).send(url, { method: "PUT", body: "order" }))).toBe("409 body 2")
  })

  it.each([
    ["GET", "500 body 3"],
    ["POST", "418 body 2"]
  ])("repeatOn and the user's whenResult both apply to a %s", async (method, answer) => {
    const { url } = await serve(statuses(429, 418, 500, 200))
    const retry = { ...quick.retry, whenResult: ({ status }) => status === 418 }
    expect(await read(make({ retry, repeatOn: [429] }).send(url, { method }))).toBe(answer)
  })

  it("idempotent in the spec holds for every request but a stream, or one that says otherwise", async () => {
    const { url } = await serve(statuses(503, 200, 503))
    const { send } = make({ ...quick, idempotent: true })
    expect(await read(send(url, post))).toBe("200 body 2")
    expect(await read(send(url, { ...post, resilience: { idempotent: false } }))).toBe("503 body 3")
    expect(await read(send(url, { method: "POST", body: new Blob(["order"]).stream() }))).toBe("503 body 4")
  })

  it("repeatOn moves a POST to the next endpoint", async () => {
    const [busy, up] = [await serve(statuses(529)), await serve(statuses(200))]
    expect(await read(make({ repeatOn: [529] }, { endpoints: [busy.url, up.url] }).send("/", post))).toBe("200 body 1")
  })

  it("a request's own word decides whether it is repeated", async () => {
    const { url } = await serve(statuses(503, 200, 503))
    const { send } = make(quick)
    expect(await read(send(url, { ...post, resilience: { idempotent: true } }))).toBe("200 body 2")
    expect(await read(send(url, { resilience: { idempotent: false } }))).toBe("503 body 3")
  })

  it("a request takes a call's options, and is not sent with bad ones", async () => {
    const { seen, url } = await serve(statuses(200))
    const { send } = make({ retry: false, rateLimit: { limit: 5, per: "1h" } })
    await send(url, { resilience: { key: "ann", cost: 5 } })
    expect(await caught(send(url, { resilience: { key: "ann" } }))).toMatchObject({
      _tag: "RateLimitError",
      key: "ann"
    })
    expect((await caught(send(url, { resilience: { idempotnet: true } }))).message).toContain("resilience.idempotnet")
    expect([(await send(url)).status, seen.length]).toEqual([200, 2])
  })

  it("each endpoint gets its own headers, and no other's", async () => {
    const servers = [await serve(statuses(503)), await serve(statuses(503)), await serve(statuses(200))]
    const endpoints = [
      { url: servers[0]!.url, headers: { "X-Api-Key": "first" } },
      { url: servers[1]!.url, headers: { Authorization: "second" } },
      { url: servers[2]!.url, headers: { authorization: null } }
    ]
    const { events, send } = make({}, { endpoints })
    await send("/", { headers: { authorization: "shared" } })
    expect(servers.map(({ seen: [{ headers }] }) => [headers.authorization, headers["x-api-key"]])).toEqual([
      ["shared", "first"],
      ["second", undefined],
      [undefined, undefined]
    ])
    expect(inspect(events, { depth: 9 })).not.toMatch(/first|second|shared/)
  })

  it.each([
    { "retry-after-ms": "40" },
    { "x-ratelimit-reset": "0.04" },
    { "x-ratelimit-remaining-tokens": "0", "x-ratelimit-reset-tokens": "40ms" }
  ])("waits as %j asks, also with a retryAfter of the user's", async (headers) => {
    const { url } = await serve((response, n) => response.writeHead(n === 1 ? 429 : 200, headers).end())
    const { events, send } = make({ retry: { ...quick.retry, retryAfter: () => undefined } })
    expect([(await send(url)).status, delays(events)]).toEqual([200, [40]])
  })

  describe("a POST that never left is repeated", () => {
    const retriesOf = async (url, options) => {
      const { events, send } = make(quick, options)
      await caught(send(url, post))
      return tags(events, /RetryScheduled/).length
    }

    it.each([
      [502, 3],
      [407, 0]
    ])("when a proxy answers CONNECT with %i: %i times", async (status, retries) => {
      const [proxy, { url }] = [await listen(() => {}), await serve(statuses(200))]
      proxy.server.on("connect", (_request, socket) => socket.end(`HTTP/1.1 ${status} No\r\n\r\n`))
      expect(await retriesOf(url, through(new ProxyAgent({ uri: proxy.url, proxyTunnel: true })))).toBe(retries)
    })

    it("when the proxy is down", async () => {
      const { url } = await serve(statuses(200))
      expect(await retriesOf(url, through(new ProxyAgent({ uri: await refusedUrl(), proxyTunnel: true })))).toBe(3)
    })

    it("when the connection times out", async () => {
      const { url } = await serve(statuses(200))
      const connect = (_options, done) => done(new errors.ConnectTimeoutError(), null)
      expect(await retriesOf(url, through(new Agent({ connect })))).toBe(3)
    })

    // Node 20's undici has no HTTP/2 without TLS.
    it.skipIf(process.versions.node.startsWith("20.")).each([
      ["refuses", 7, true],
      ["but not when it breaks", 2, false]
    ])("when an HTTP/2 server %s its stream", async (_name, code, isRepeated) => {
      let streams = 0
      const server = createServer().on("stream", (stream) => (streams++, stream.on("error", () => {}).close(code)))
      onTestFinished(() => void server.close())
      await once(server.listen(0, "127.0.0.1"), "listening")
      const url = `http://127.0.0.1:${(server.address() as any).port}`
      const retries = await retriesOf(url, through(new Agent({ useH2c: true } as any)))
      expect([retries, streams > 1]).toEqual([isRepeated ? 3 : 0, isRepeated])
    })
  })
})

it("repeatOn applies beside the user's when, to a status inside an error", async () => {
  const { url } = await serve(statuses(429, 200))
  const spec = { retry: { ...quick.retry, when: () => false }, repeatOn: [429] }
  expect(await read(viaEffect(spec, { inner: HttpClient.filterStatusOk }).send(url, post))).toBe("200 body 2")
})

describe("a response inside an error keeps its deadline", () => {
  const stalled = () => serve((response) => response.writeHead(404).write("head"))

  it("fetch", async () => {
    const { seen, url } = await stalled()
    const throwing = async (input, init) =>
      Promise.reject(Object.assign(new Error("404"), { response: await fetch(input, init) }))
    const { response } = await caught(resilientFetch({ totalTimeout: 700 }, { fetch: throwing })(url))
    expect((await caught(response.text())).name).toBe("TimeoutError")
    await eventually(() => expect(seen[0].closed).toBe(true))
  })

  it("HttpClient", async () => {
    const { url } = await stalled()
    const { response } = await caught(viaEffect({ totalTimeout: 700 }, { inner: HttpClient.filterStatusOk }).send(url))
    expect(inspect(await caught(Effect.runPromise(response.text)), { depth: 9 })).toContain("TimeoutError")
  })
})
