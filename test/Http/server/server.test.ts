import { createServer } from "node:http"
import { connect } from "node:net"
import { NodeHttpServer } from "@effect/platform-node"
import { describe, expect, it, onTestFinished } from "@effect/vitest"
import { Deferred, Effect, Exit, Layer, Scope } from "effect"
import { HttpServer, HttpServerRequest, HttpServerResponse } from "effect/http"
import express from "express"
import { addressKey } from "../../../src/Http/server/address.ts"
import { limitRequests } from "../../../src/Http/effect.ts"
import { limitHandler, limitMiddleware } from "../../../src/Http/server/index.ts"
import { listen } from "../../support/http.ts"
import { caught, eventually, never } from "../../support/index.ts"

// In each, /hang never answers and says so in `hung`.
const servers = {
  express: async (spec, hung) => {
    const app = express().use(limitMiddleware(spec))
    return (
      await listen(app.use((request, response) => (request.url === "/hang" ? hung.push(1) : response.send("ok"))))
    ).url
  },
  handler: async (spec, hung) => {
    const limited = limitHandler(
      (request, _peer: any) => (request.url.endsWith("/hang") ? (hung.push(1), never() as any) : new Response("ok")),
      { ...spec, address: (_, peer) => peer }
    )
    const { url } = await listen((request, response) => {
      const gone = new AbortController()
      response.on("close", () => gone.abort())
      const incoming = new Request(url + request.url, { headers: request.headers, signal: gone.signal })
      response.on("close", () => incoming)
      limited(incoming, request.socket.remoteAddress).then(
        async (answer) =>
          response.writeHead(answer.status, Object.fromEntries(answer.headers)).end(await answer.text()),
        () => response.destroy()
      )
    })
    return url
  },
  effect: async (spec, hung) => {
    // Outside a router the app cannot be interrupted, and it is left so until the test is over.
    const over = Deferred.makeUnsafe<void>()
    const app = HttpServerRequest.HttpServerRequest.use((request) =>
      Effect.as(
        request.url === "/hang" ? (hung.push(1), Deferred.await(over)) : Effect.void,
        HttpServerResponse.text("ok")
      )
    )
    const [server, scope] = [createServer(), Scope.makeUnsafe()]
    onTestFinished(
      () => (
        server.closeAllConnections(),
        Deferred.doneUnsafe(over, Exit.void),
        Effect.runPromise(Scope.close(scope, Exit.void))
      )
    )
    const layer = Layer.provide(
      HttpServer.serve(limitRequests(spec)(app) as any),
      NodeHttpServer.layer(() => server, { port: 0, host: "127.0.0.1" })
    )
    await Effect.runPromise(Layer.buildWithScope(layer as any, scope) as any)
    return `http://127.0.0.1:${(server.address() as any).port}`
  }
}

describe.each(Object.entries(servers))("%s", (_, start) => {
  const rateLimit = { limit: 2, per: "1h", algorithm: "fixed-window" }
  const statusesOf = async (url, forwarded) => {
    const seen: Array<number> = []
    for (const value of forwarded) seen.push((await fetch(url, { headers: { "x-forwarded-for": value } })).status)
    return seen
  }

  it("answers 429 with Retry-After and the RateLimit headers; a name stays text", async () => {
    const url = await start({ name: 'a"b\r\né', rateLimit }, [])
    const [first, , third] = [await fetch(url), await fetch(url), await fetch(url)]
    expect([
      first.status,
      await first.text(),
      first.headers.get("ratelimit-policy"),
      first.headers.get("ratelimit")
    ]).toEqual([200, "ok", '"a%22b%0d%0a%c3%a9";q=2;w=3600', '"a%22b%0d%0a%c3%a9";r=1;t=3600'])
    expect([third.status, third.headers.get("retry-after"), third.headers.get("ratelimit")]).toEqual([
      429,
      expect.stringMatching(/^3[56]\d\d$/),
      expect.stringMatching(/;r=0;t=3[56]\d\d$/)
    ])
  })

  it("trusts X-Forwarded-For only when told to, and only as far as told", async () => {
    expect(await statusesOf(await start({ rateLimit }, []), ["192.0.2.1", "192.0.2.2", "192.0.2.3"])).toEqual([
      200, 200, 429
    ])
    expect(
      await statusesOf(await start({ rateLimit, trustProxy: 1 }, []), [
        "a, 192.0.2.1",
        "b, 192.0.2.1",
        "c, 192.0.2.1",
        "192.0.2.2"
      ])
    ).toEqual([200, 200, 429, 200])
  })

  it("limits by the user's key and cost", async () => {
    const keys = ["a", "b", "a"]
    expect(
      await statusesOf(await start({ rateLimit, key: () => keys.shift(), cost: () => 2 }, []), ["", "", ""])
    ).toEqual([200, 200, 429])
  })

  it("sheds load with 503, and frees the permit when the client leaves", async () => {
    const hung: Array<number> = []
    const url = await start({ bulkhead: { concurrency: 1 } }, hung)
    const leaving = new AbortController()
    const pending = caught(fetch(`${url}/hang`, { signal: leaving.signal }))
    await eventually(() => expect(hung).toHaveLength(1))
    const shed = await fetch(url)
    expect([shed.status, shed.headers.get("retry-after")]).toEqual([503, "1"])
    leaving.abort()
    await pending
    await eventually(async () => expect((await fetch(url)).status).toBe(200))
  })
})

it("express: pipelined and queued requests give everything back when their connection closes", async () => {
  const middleware = limitMiddleware({ bulkhead: { concurrency: 3, queue: 20 } })
  let handled = 0
  const { port } = await listen(express().use(middleware, () => handled++))
  const socket = connect(port, "127.0.0.1")
  socket.write("GET / HTTP/1.1\r\nHost: a\r\n\r\n".repeat(15))
  await eventually(async () => expect(await middleware.bulkhead.state()).toMatchObject({ running: 3, queued: 12 }))
  socket.destroy()
  await eventually(async () => expect(await middleware.bulkhead.state()).toMatchObject({ running: 0, queued: 0 }))
  expect(handled).toBe(3)
})

it("express: it can count only failed logins, and a key that throws goes to the error handler", async () => {
  const limit = limitMiddleware({
    rateLimit: { limit: 1, per: "1h", count: "failures", whenResult: (response) => response.statusCode === 401 },
    key: (request: any) => request.query.user.trim()
  })
  const { url } = await listen(
    express().use(
      limit,
      (request, response) => response.sendStatus(Number(request.query.status)),
      (_error, _request, response, _next) => response.sendStatus(400)
    )
  )
  const seen: Array<number> = []
  for (const query of ["user=a&status=200", "user=a&status=200", "user=a&status=401", "user=a&status=200", ""])
    seen.push((await fetch(`${url}/?${query}`)).status)
  expect(seen).toEqual([200, 200, 401, 429, 400])
})

it("a handler's own error passes through, an immutable response gets its headers, and clients must be told apart", async () => {
  const spec = { rateLimit: { limit: 9, per: "1s" }, key: () => "all" }
  const request = new Request("http://localhost/")
  expect(await caught(limitHandler(() => Promise.reject("own"), spec)(request))).toBe("own")
  expect(
    (await limitHandler(() => Response.redirect("http://localhost/a"), spec)(request)).headers.get("ratelimit")
  ).toContain("r=8")
  expect(() => limitHandler(() => new Response(), { rateLimit: spec.rateLimit })).toThrow("key, address or trustProxy")
})

it.each([
  ["192.0.2.1", "192.0.2.1"],
  ["192.0.2.1:443", "192.0.2.1"],
  ["::ffff:192.0.2.1", "192.0.2.1"],
  ["::ffff:c000:201", "192.0.2.1"],
  ["2001:DB8:0:1:a:b:c:d", "2001:db8:0:1::/64"],
  ["[2001:db8::1]:443", "2001:db8:0:0::/64"],
  ["fe80::1%eth0", "fe80:0:0:0::/64"],
  ["unknown", "unknown"]
])("the key of %s is %s", (address, key) => expect(addressKey(address)).toBe(key))
