import { connect } from "node:net"
import { Readable } from "node:stream"
import express from "express"
import { describe, expect, it } from "vitest"
import { limitMiddleware } from "../../../src/Http/server/index.ts"
import { listen } from "../../support/http.ts"
import { caught, eventually, virtualTime } from "../../support/index.ts"

const holds = (middleware, state) =>
  eventually(async () => expect(await middleware.bulkhead.state()).toMatchObject(state))

const behind = async (middleware, handler) =>
  listen((request, response) => middleware(request, response, () => handler(response, request)))

it("when a connection closes, its queued requests leave at once, and its hung ones after 10 s", async () => {
  const time = await virtualTime()
  const middleware = limitMiddleware({ bulkhead: { concurrency: 3, queue: 20 } }, { layer: time.layer })
  let handled = 0
  const socket = connect((await behind(middleware, () => handled++)).port, "127.0.0.1")
  socket.write("GET / HTTP/1.1\r\nHost: a\r\n\r\n".repeat(15))
  await holds(middleware, { running: 3, queued: 12 })
  socket.destroy()
  await holds(middleware, { running: 3, queued: 0 })
  await time.advance(9999)
  await holds(middleware, { running: 3 })
  await time.advance(1)
  await holds(middleware, { running: 0 })
  expect([handled, await time.sleeps()]).toEqual([3, 0])
})

describe("a client that leaves in the middle of a body", () => {
  const endless = () => new Readable({ read() {} })
  it.each<any>([
    [
      "frees an event stream",
      (response) => response.writeHead(200, { "content-type": "text/event-stream" }).write(":"),
      0
    ],
    ["frees a pipe", (response) => (response.write("head"), endless().pipe(response)), 0],
    ["frees a handler that destroys it", (response) => response.on("close", () => response.destroy()).write("head"), 0],
    ["does not free any other handler", (response) => response.write("head"), 1]
  ])("%s", async (_, handler, running) => {
    const middleware = limitMiddleware({ bulkhead: { concurrency: 1 }, abandonAfter: "1h" })
    let closed = false
    const { url } = await behind(middleware, (response) => handler(response.on("close", () => (closed = true))))
    const { body } = await fetch(url)
    await holds(middleware, { running: 1 })
    await body!.cancel()
    await eventually(() => expect(closed).toBe(true))
    await holds(middleware, { running })
    await middleware.dispose()
  })
})

describe("under an adaptive limit", () => {
  it.each<any>([
    ["written", (response) => response.write(":")],
    ["flushed", (response) => response.flushHeaders()]
  ])("a stream holds no permit once its head is %s", async (_, open) => {
    const middleware = limitMiddleware({ bulkhead: { concurrency: "adaptive", maxConcurrency: 2 } })
    const { url } = await behind(middleware, open)
    const streams = await Promise.all(Array.from({ length: 30 }, () => fetch(url)))
    expect(streams.filter(({ ok }) => ok)).toHaveLength(30)
    await holds(middleware, { running: 0 })
  })

  it("a request waits at most 5 s behind first ones that never answer", async () => {
    const time = await virtualTime()
    const middleware = limitMiddleware(
      { bulkhead: { concurrency: "adaptive", maxConcurrency: 1 } },
      { layer: time.layer }
    )
    const { url } = await behind(middleware, () => {})
    const answers = [fetch(url), fetch(url)]
    answers.forEach((answer) => void caught(answer).catch(() => {}))
    await holds(middleware, { running: 1, queued: 1 })
    await time.advance(5000)
    expect((await Promise.race(answers)).status).toBe(503)
  })
})

it.each([
  ["Express's trust proxy tells clients apart", {}, [200, 200, 429]],
  ["unless trustProxy is given", { trustProxy: 0 }, [200, 429, 429]]
])("%s", async (_, spec, expected) => {
  const limit = limitMiddleware({ rateLimit: { limit: 1, per: "1h" }, ...spec })
  const { url } = await listen(
    express()
      .set("trust proxy", 1)
      .use(limit, (_request, response) => response.end())
  )
  const seen: Array<number> = []
  for (const address of ["192.0.2.1", "2001:db8::1", "2001:db8::2"])
    seen.push((await fetch(url, { headers: { "x-forwarded-for": address } })).status)
  expect(seen).toEqual(expected)
})

it("admit refuses a request whose client left while it waited", async () => {
  const limit = limitMiddleware({ bulkhead: { concurrency: 1, queue: 1 } })
  const answers: Array<any> = []
  const { url } = await listen(async (request, response) => answers.push(await limit.admit(request, response)))
  const leaving = new AbortController()
  void caught(fetch(url))
  await holds(limit, { running: 1 })
  void caught(fetch(url, { signal: leaving.signal }))
  await holds(limit, { queued: 1 })
  leaving.abort()
  await eventually(() => expect(answers).toMatchObject([undefined, { status: 503, error: undefined }]))
  await limit.dispose()
})

it("mounted twice, it takes one permit and counts once", async () => {
  const limit = limitMiddleware({ rateLimit: { limit: 1, per: "1h" }, bulkhead: { concurrency: 1, queue: 5 } })
  const { url } = await listen(
    express().use(
      limit,
      (_request, _response, next) => setImmediate(next),
      limit,
      (_request, response) => response.end()
    )
  )
  expect([(await fetch(url)).status, (await fetch(url)).status]).toEqual([200, 429])
})

it.each([undefined, "route"])("a key that rejects with %s lets nobody in", async (reason) => {
  const limit = limitMiddleware({ rateLimit: { limit: 1, per: "1h" }, key: () => Promise.reject(reason) })
  const { url } = await listen(
    express().use(
      limit,
      (_request, response) => response.end(),
      (_error, _request, response, _next) => response.sendStatus(500)
    )
  )
  expect((await fetch(url)).status).toBe(500)
})
