/** WebSockets, serverless adapters, and bodies that a framework sends by itself. */
import { once } from "node:events"
import { mkdtempSync, rmSync, truncateSync, writeFileSync } from "node:fs"
import { get, ServerResponse } from "node:http"
import { tmpdir } from "node:os"
import { join } from "node:path"
import serverless from "@codegenie/serverless-express"
import websocket from "@fastify/websocket"
import express from "express"
import Fastify from "fastify"
import { describe, expect, it, onTestFinished } from "vitest"
import { WebSocket, WebSocketServer } from "ws"
import { limitMiddleware } from "../../../src/Http/server/index.ts"
import { listen } from "../../support/http.ts"
import { eventually, virtualTime } from "../../support/index.ts"
import { ask, holds } from "./services.ts"

const admitting = (limit) => async (request, reply) => {
  const refusal = await limit.admit(request, reply.raw)
  return refusal && reply.code(refusal.status).send(refusal.body)
}

const listening = (app) => {
  onTestFinished(() => (app.server.closeAllConnections(), app.close()))
  return app.listen({ port: 0, host: "127.0.0.1" })
}

const echo = (socket) => socket.on("message", (data) => socket.send(data))

describe.each<any>([
  [
    "ws",
    async (limit) => {
      const sockets = new WebSocketServer({ noServer: true })
      const { server, url } = await listen((request, response) => limit(request, response, () => response.end()))
      server.on("upgrade", (request, socket: any, head) => {
        const response = new ServerResponse(request)
        response.assignSocket(socket)
        limit(request, response, () => sockets.handleUpgrade(request, socket, head, echo))
      })
      return url
    }
  ],
  [
    "@fastify/websocket",
    async (limit) => {
      const app = Fastify()
      await app.register(websocket)
      app.addHook("onRequest", admitting(limit))
      return listening(app.get("/", async () => "ok").get("/socket", { websocket: true }, echo))
    }
  ]
])("%s", (_, start) => {
  it.each([2, "adaptive"])("an open WebSocket has no permit and no deadline (%s)", async (concurrency: any) => {
    const time = await virtualTime()
    const spec = { bulkhead: { concurrency }, timeout: 1000, maxEventLoopDelay: false } as const
    const limit = limitMiddleware(spec, { layer: time.layer })
    const url = await start(limit)
    const sockets: Array<WebSocket> = []
    onTestFinished(() => sockets.forEach((socket) => socket.terminate()))
    while (sockets.length < 5) {
      sockets.push(new WebSocket(`${url.replace("http", "ws")}/socket`))
      await once(sockets.at(-1)!, "open")
      await holds(limit, { running: 0 })
    }
    await time.advance(2000)
    expect(await ask(url)).toEqual([200, null])
    for (const socket of sockets) {
      socket.send("hello")
      expect(String(await once(socket, "message"))).toBe("hello,true")
    }
  })

  it("a handshake that fails gives its permit back", async () => {
    const limit = limitMiddleware({ bulkhead: { concurrency: 1 }, abandonAfter: "1h" })
    const request = get(`${await start(limit)}/socket`, { headers: { connection: "upgrade", upgrade: "websocket" } })
    const [response] = await once(request, "response")
    expect(response.resume().statusCode).toBe(400)
    await holds(limit, { running: 0 })
  })
})

describe("@codegenie/serverless-express", () => {
  const invoker = (app) => {
    const handler: any = (serverless as any)({ app })
    return async (path, sourceIp = "192.0.2.1") => {
      const requestContext = { http: { method: "GET", path, sourceIp } }
      const { body, statusCode } = await handler({ version: "2.0", rawPath: path, headers: {}, requestContext }, {})
      return `${statusCode} ${body}`
    }
  }

  it.each([1, "adaptive"])("serves, limits each address and gives permits back (%s)", async (concurrency: any) => {
    const limit = limitMiddleware({ rateLimit: { limit: 2, per: "1h" }, bulkhead: { concurrency }, timeout: "1h" })
    const signals: Array<AbortSignal> = []
    const invoke = invoker(
      express().use(limit, (request, response) => (signals.push(limit.signalOf(request)), response.send("ok")))
    )
    expect([await invoke("/"), await invoke("/"), await invoke("/"), await invoke("/", "192.0.2.2")]).toEqual([
      "200 ok",
      "200 ok",
      "429 Too Many Requests",
      "200 ok"
    ])
    await holds(limit, { running: 0 })
    expect(signals.map(({ aborted }) => aborted)).toEqual([false, false, false])
  })

  it("answers 504 at the deadline, and a late answer gives the permit back", async () => {
    const time = await virtualTime()
    const limit = limitMiddleware({ bulkhead: { concurrency: 1 }, timeout: 1000 }, { layer: time.layer })
    let held
    const answer = invoker(express().use(limit, (_, response) => void (held = response)))("/")
    await eventually(() => expect(held).toBeDefined())
    await time.advance(1000)
    expect(await answer).toBe("504 Gateway Timeout")
    await holds(limit, { running: 1 })
    held.send("late")
    await holds(limit, { running: 0 })
  })
})

/** More than the sockets' buffers take. */
const largeFile = () => {
  const root = mkdtempSync(join(tmpdir(), "large-"))
  onTestFinished(() => rmSync(root, { recursive: true }))
  writeFileSync(join(root, "file"), "")
  truncateSync(join(root, "file"), 2 ** 28)
  return join(root, "file")
}

const fastifyWith = (body) => (limit, wait) =>
  listening(
    Fastify()
      .addHook("onRequest", admitting(limit))
      .get("/", (_, reply) => wait(reply.raw).then(() => new Response(body())))
  )

describe.each<any>([
  [
    "Express's sendFile",
    async (limit, wait) => {
      const file = largeFile()
      const app = express().use(limit, (_, response) => wait(response).then(() => response.sendFile(file)))
      return (await listen(app)).url
    }
  ],
  [
    "Fastify's web Response that waits for more",
    fastifyWith(() => new ReadableStream({ start: (body) => body.enqueue(new Uint8Array(1)) }))
  ],
  ["Fastify's web Response that fills the socket", fastifyWith(() => new Uint8Array(2 ** 24))]
])("%s gives the permit back", (_, start) => {
  const limiter = () => limitMiddleware({ bulkhead: { concurrency: 1 }, abandonAfter: "1h" })

  it("if the client has left before it", async () => {
    const limit = limiter()
    let [letGo, closed]: Array<any> = []
    const wait = (response) => ((closed = once(response, "close")), new Promise((resolve) => (letGo = resolve)))
    const request = get(await start(limit, wait)).on("error", () => {})
    await eventually(() => expect(letGo).toBeDefined())
    request.destroy()
    await closed
    await holds(limit, { running: 1 })
    letGo()
    await holds(limit, { running: 0 })
  })

  it("if the client leaves during it", async () => {
    const limit = limiter()
    const request = get(await start(limit, async () => {}))
    await once(request, "response")
    await holds(limit, { running: 1 })
    request.destroy()
    await holds(limit, { running: 0 })
  })
})
