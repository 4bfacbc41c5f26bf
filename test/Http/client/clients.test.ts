/** The rules that `fetch` and `HttpClient` share, run against both. */
import { once } from "node:events"
import { createServer } from "node:https"
import { inspect } from "node:util"
import { describe, expect, it, onTestFinished } from "@effect/vitest"
import { Effect } from "effect"
import { HttpClient } from "effect/http"
import { Agent, fetch as undiciFetch } from "undici"
import { selfSigned } from "../../support/certificate.ts"
import { refusedUrl, serve, statuses } from "../../support/http.ts"
import { caught, eventually, tags, tally } from "../../support/index.ts"
import { clients, quick, read, viaEffect } from "./drivers.ts"

describe.each(clients)("%s", (_, make) => {
  it.each([408, 429, 500, 502, 503, 504, 520, 529])("retries %i", async (status) => {
    const { url } = await serve(statuses(status, 200))
    expect(await read(make(quick).send(url))).toBe("200 body 2")
  })

  it.each([400, 404, 501])("does not retry %i", async (status) => {
    const { url } = await serve(statuses(status, 200))
    expect(await read(make(quick).send(url))).toBe(`${status} body 1`)
  })

  it("returns the last response, readable, when retries run out", async () => {
    const { url } = await serve(statuses(503))
    expect(await read(make(quick).send(url))).toBe("503 body 4")
  })

  it("retries a reset and a stall, and closes the stalled request", async () => {
    const { seen, url } = await serve((response, n) =>
      n === 1 ? response.socket.resetAndDestroy() : n > 2 && response.end("up")
    )
    expect(await read(make({ ...quick, timeout: 500 }).send(url))).toBe("200 up")
    await eventually(() => expect(seen[1].closed).toBe(true))
  })

  it("a body that is cut after the headers fails its reader, and is not sent again", async () => {
    let cut
    const { seen, url } = await serve(
      (response) => (response.writeHead(200, { "content-length": 99 }).write("part"), (cut = () => response.destroy()))
    )
    const response = await make(quick).send(url)
    cut()
    await caught(response.text())
    expect(seen).toHaveLength(1)
  })

  it("does not retry a bad URL or a certificate error, nor count them", async () => {
    const server = createServer(selfSigned()).listen(0, "127.0.0.1")
    onTestFinished(() => void server.close())
    await once(server, "listening")
    const { events, send } = make({ ...quick, circuitBreaker: { consecutiveFailures: 1 } })
    await caught(send("not a url"))
    expect(inspect(await caught(send(`https://127.0.0.1:${(server.address() as any).port}`)), { depth: 9 })).toContain(
      "SELF_SIGNED"
    )
    expect(tags(events, /Retry|Circuit/)).toEqual([])
  })

  it.each([{ timeout: 500 }, { hedge: { delay: 500 } }])(
    "with %j, a body that comes after the try's time is whole",
    async (spec) => {
      const { url } = await serve((response) => (response.write("head "), setTimeout(() => response.end("tail"), 700)))
      expect(await read(make(spec).send(url))).toBe("200 head tail")
    }
  )

  it("a body that stalls fails at the total timeout, and is closed", async () => {
    const { seen, url } = await serve((response) => response.write("head"))
    const { send } = make({ totalTimeout: 700 })
    const [first, second]: Array<any> = await Promise.all([send(url), send(url)])
    for (const error of await Promise.all([
      caught(first.text()),
      caught((second.stream ?? second.arrayBuffer).call(second))
    ]))
      expect(inspect(error, { depth: 9 })).toContain("TimeoutError")
    await eventually(() => expect(seen.map(({ closed }) => closed)).toEqual([true, true]))
  })

  it("a POST that is answered too late, or with 503, is sent exactly once", async () => {
    const { seen, url } = await serve((response, n) => n > 1 && response.writeHead(503).end())
    const { send } = make({ ...quick, timeout: 500, hedge: { delay: 1 } })
    expect((await caught(send(url, { method: "POST", body: "a" }))).name).toBe("TimeoutError")
    expect((await send(url, { method: "PATCH", body: "b" })).status).toBe(503)
    expect(seen.map(({ body }) => String(body))).toEqual(["a", "b"])
  })

  it("a POST with an Idempotency-Key is repeated, and an added key is the same on every try", async () => {
    const { seen, url } = await serve((response, n) => response.writeHead(n % 2 ? 503 : 200).end())
    await make(quick).send(url, { method: "POST", headers: { "Idempotency-Key": "mine" } })
    const { send } = make({ ...quick, idempotencyKey: true })
    for (const method of ["POST", "POST", "GET"]) await send(url, { method })
    const keys = seen.map(({ headers }) => headers["idempotency-key"])
    expect(keys).toEqual(["mine", "mine", keys[2], keys[2], keys[4], keys[4], undefined, undefined])
    expect(new Set(keys).size).toBe(4)
  })

  it("a POST that was refused is repeated, unless it got there by a redirect", async () => {
    const refused = await refusedUrl()
    const { seen, url } = await serve((response) => response.writeHead(303, { location: refused }).end())
    for (const [target, retries] of [
      [refused, 3],
      [refused.replace("127.0.0.1", "localhost"), 3],
      [url, 0]
    ] as const) {
      const { events, send } = make(quick)
      await caught(send(target, { method: "POST", body: "x" }))
      expect(tags(events, /RetryScheduled/), target).toHaveLength(retries)
    }
    expect(seen).toHaveLength(1)
  })

  it("a PUT sends the same bytes twice, and a stream once", async () => {
    const { seen, url } = await serve(statuses(500, 200, 500))
    const bytes = crypto.getRandomValues(new Uint8Array(1024))
    const { send } = make(quick)
    expect((await send(url, { method: "PUT", body: bytes })).status).toBe(200)
    expect((await send(url, { method: "PUT", body: new Blob([bytes]).stream() })).status).toBe(500)
    expect(seen.map(({ body }) => body.equals(bytes))).toEqual([true, true, true])
  })

  it("with a pool of 2, five large 503s do not starve the sixth try", async () => {
    const dispatcher = new Agent({ connections: 2 })
    onTestFinished(() => dispatcher.destroy())
    const { url } = await serve((response, n) =>
      n < 6 ? response.writeHead(503).end(Buffer.alloc(8e6)) : response.end("up")
    )
    const { send } = make(
      { retry: { ...quick.retry, retries: 5 } },
      { fetch: (input, init) => undiciFetch(input, { ...init, dispatcher }) }
    )
    expect(await read(send(url))).toBe("200 up")
  })

  it("a response that a hedge or a fallback has replaced is released", async () => {
    const { seen, url } = await serve((response) => response.writeHead(503).write("endless"))
    const { send } = make({
      retry: false,
      hedge: { delay: "1h" },
      fallback: { with: () => Effect.fail("replaced"), whenResult: () => true }
    })
    expect(await caught(send(url))).toBe("replaced")
    await eventually(() => expect(seen.map(({ closed }) => closed)).toEqual([true, true]))
  })

  it("honours Retry-After, and gives up past the deadline or maxRetryAfter", async () => {
    const { url } = await serve((response, n, request) =>
      response.writeHead(n === 2 ? 200 : 503, { "retry-after": request.url.slice(1) }).end("body")
    )
    const { events, send } = make(quick)
    expect([await read(send(`${url}/1`)), await read(send(`${url}/45`)), await read(send(`${url}/61`))]).toEqual([
      "200 body",
      "503 body",
      "503 body"
    ])
    expect(events.flatMap((event) => event.delayMs ?? event.reason ?? [])).toEqual([1000, "deadline", "retry-after"])
  })

  it("one bad origin does not block another, and 429s open no circuit", async () => {
    const [bad, busy] = [await serve(statuses(500)), await serve(statuses(429))]
    const { send } = make({ retry: false, circuitBreaker: { consecutiveFailures: 2 } })
    for (const { url } of [bad, bad, busy, busy]) await send(url)
    expect([await caught(send(bad.url)), (await send(busy.url)).status]).toMatchObject([
      { _tag: "CircuitOpenError", key: bad.url },
      429
    ])
  })

  it("by choice a 429 pauses its origin for all callers", async () => {
    const [busy, other] = [
      await serve((response) => response.writeHead(429, { "retry-after": "50" }).end()),
      await serve(statuses(200))
    ]
    const { send } = make({ pauseOn429: true })
    await send(busy.url)
    expect([(await caught(send(`${busy.url}/else`)))._tag, busy.seen.length, (await send(other.url)).status]).toEqual([
      "RateLimitError",
      1,
      200
    ])
  })

  it("the budget is on by default", async () => {
    const { seen, url } = await serve(statuses(503))
    const { events, send } = make({ retry: { ...quick.retry, retries: 500 }, circuitBreaker: false })
    await send(url)
    expect([seen.length > 100 && seen.length < 300, tags(events, /Budget/)]).toEqual([true, ["BudgetDenied"]])
  })

  it("events and our errors hold no credentials and no query string", async () => {
    const url = `${await refusedUrl()}/path?token=SECRET`
    const { events, send } = make(
      { ...quick, circuitBreaker: { consecutiveFailures: 2 } },
      {
        fetch: (input, init) =>
          fetch(input, init).catch((cause) => Promise.reject(new TypeError(`to ${input}`, { cause })))
      }
    )
    const error = await caught(send(url, { headers: { authorization: "Bearer SECRET" } }))
    expect([error._tag, tags(events, /Opened/)]).toEqual(["CircuitOpenError", ["CircuitOpened"]])
    expect(inspect([events, error], { depth: 20 })).not.toContain("SECRET")
  })

  it("hedges across endpoints in order, and skips one whose circuit is open", async () => {
    const [slow, down, up] = [
      await serve(() => {}),
      await serve(statuses(503)),
      await serve((response, _n, request) => response.end(request.url))
    ]
    const { send } = make(
      { hedge: { delay: 300 }, circuitBreaker: { consecutiveFailures: 1, openFor: "1h" } },
      { endpoints: [slow.url, down.url, `${up.url}/v1/`] }
    )
    expect([await read(send("/users?id=7")), await read(send(`${down.url}/users`))]).toEqual([
      "200 /v1/users?id=7",
      "200 /v1/users"
    ])
    await eventually(() => expect([down.seen.length, slow.seen.map(({ closed }) => closed)]).toEqual([1, [true, true]]))
  })

  it("a POST fails over only if it never left, and another host's request is not rerouted", async () => {
    const [sick, up, stranger] = [await serve(statuses(503)), await serve(statuses(200)), await serve(statuses(404))]
    const { send } = make({}, { endpoints: [await refusedUrl(), sick.url, up.url] })
    expect([
      (await send("/", { method: "POST", body: "x" })).status,
      (await send(stranger.url)).status,
      up.seen.length
    ]).toEqual([503, 404, 0])
  })

  it("spreads first tries by weight", async () => {
    const [heavy, light, spare] = await Promise.all(
      ["heavy", "light", "spare"].map((name) => serve((response) => response.end(name)))
    )
    const { send } = make(
      { hedge: { delay: "1h" } },
      { endpoints: [{ url: spare!.url, weight: 0 }, { url: light!.url }, { url: heavy!.url, weight: 1e9 }] }
    )
    expect(tally(await Promise.all(Array.from({ length: 20 }, () => read(send("/")))))).toEqual({ "200 heavy": 20 })
  })
})

it("HttpClient: a status error from inside is retried like its response, and comes back as it was", async () => {
  const { seen, url } = await serve(statuses(503, 503, 404))
  const error = await caught(viaEffect(quick, { inner: HttpClient.filterStatusOk }).send(url))
  expect([error.reason._tag, await Effect.runPromise(error.response.text), seen.length]).toEqual([
    "StatusCodeError",
    "body 3",
    3
  ])
})
