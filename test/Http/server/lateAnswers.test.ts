/** What becomes of a Node handler that goes on after its deadline. */
import { once } from "node:events"
import { Agent, get } from "node:http"
import { connect } from "node:net"
import { Readable } from "node:stream"
import { text } from "node:stream/consumers"
import { pipeline } from "node:stream/promises"
import express from "express"
import Fastify from "fastify"
import Koa from "koa"
import { describe, expect, it, onTestFinished } from "vitest"
import { limitMiddleware } from "../../../src/Http/server/index.ts"
import { listen } from "../../support/http.ts"
import { boom, eventually, turn, virtualTime } from "../../support/index.ts"
import { holds, TIME_LEFT } from "./services.ts"

/** Each runs `late` for /late once `wait` has ended, and tells `onError` of what its framework catches. */
const frameworks = {
  express: (limit, wait, late, onError) =>
    express()
      .use(limit)
      .get("/", (_, response) => response.send("ok"))
      .get("/late", (_, response) => wait().then(() => late(response)))
      .use((error, _request, _response, next) => (onError(error), next(error))),
  fastify: async (limit, wait, late, onError) => {
    const app = Fastify()
      .addHook("onRequest", async (request, reply) => {
        const refusal = await limit.admit(request, reply.raw)
        return refusal && reply.code(refusal.status).send(refusal.body)
      })
      .addHook("onError", async (_request, _reply, error) => void onError(error))
      .get("/", async () => "ok")
      .get("/late", (_, reply) => wait().then(() => late(reply)))
    return (await app.ready()).routing
  },
  koa: (limit, wait, late, onError) =>
    new Koa()
      .on("error", onError)
      .use(async (context, next) => {
        const refusal = await limit.admit(context, context.res)
        if (refusal === undefined) return next().finally(() => context.writable || context.res.end())
        context.status = refusal.status
      })
      .use((context) => (context.path === "/" ? (context.body = "ok") : wait().then(() => late(context))))
      .callback()
}

const fail = () => Promise.reject(boom)
const stream = () => Readable.from(["a", "b"])

/** Asks over one connection. */
const keptAlive = (url) => {
  const agent = new Agent({ keepAlive: true, maxSockets: 1 })
  onTestFinished(() => agent.destroy())
  return async (path) => {
    const request = get(url + path, { agent })
    const [response] = await once(request, "response")
    return [response.statusCode, await text(response), request.reusedSocket]
  }
}

const timed = async (spec) => {
  const time = await virtualTime()
  const limit = limitMiddleware({ bulkhead: { concurrency: 2 }, abandonAfter: "1h", ...spec }, { layer: time.layer })
  return { limit, time }
}

it.each<any>([
  ["express", "JSON", (response) => response.status(201).cookie("a", "b").json({})],
  ["express", "a redirect", (response) => response.redirect("/")],
  ["express", "writes", (response) => (response.writeHead(200).write("a"), response.end("b"))],
  ["express", "a pipe", (response) => stream().pipe(response)],
  ["express", "a file", (response) => response.sendFile("package.json", { root: "." })],
  ["express", "a pipeline", (response) => pipeline(stream(), response).catch(() => response.end())],
  ["express", "an error", fail],
  ["fastify", "JSON", () => ({})],
  ["fastify", "a reply", (reply) => reply.code(201).header("a", "b").send("late")],
  ["fastify", "a stream", stream],
  ["fastify", "a web Response", () => new Response("late")],
  ["fastify", "an error", fail],
  ["koa", "JSON", (context) => (context.body = {})],
  ["koa", "a stream", (context) => (context.body = stream())],
  ["koa", "a web Response", (context) => (context.body = new Response("late"))],
  ["koa", "nothing", () => {}],
  ["koa", "an error", fail]
])("%s: %s after the 504 is harmless, and gives the permit back", async (name, _, late) => {
  const { limit, time } = await timed({ timeout: 1000 })
  const errors: Array<unknown> = []
  let letGo
  const wait = () => new Promise((resolve) => (letGo = resolve))
  const ask = keptAlive((await listen(await frameworks[name](limit, wait, late, (error) => errors.push(error)))).url)
  const asked = ask("/late")
  await eventually(() => expect(letGo).toBeDefined())
  await time.advance(1000)
  expect([await asked, await ask("/")]).toEqual([
    [504, "Gateway Timeout", false],
    [200, "ok", true]
  ])
  await holds(limit, { running: 1 })
  letGo()
  await holds(limit, { running: 0 })
  await turn()
  expect([
    await ask("/"),
    errors.filter((error: any) => error !== boom && error.code !== "ERR_STREAM_PREMATURE_CLOSE")
  ]).toEqual([[200, "ok", true], []])
})

describe("limitMiddleware", () => {
  const asked = async (spec, begin, headers = {}) => {
    const { limit, time } = await timed(spec)
    let held
    const app = express().use(limit, (request, response) => begin((held = { request, response }).response))
    const answer = fetch((await listen(app)).url, { headers })
    await eventually(() => expect(held).toBeDefined())
    return { answer, limit, time, response: held.response, signal: limit.signalOf(held.request) }
  }

  it("ends an upload that is under way at the deadline, so that its parser gives the permit back", async () => {
    const { limit, time } = await timed({ timeout: 1000 })
    let started = 0
    const app = express()
      .set("env", "test")
      .use(limit, express.text({ type: () => true }), (_, response) => response.send(String(++started)))
    const socket = connect((await listen(app)).port, "127.0.0.1")
    onTestFinished(() => void socket.destroy())
    socket.write("POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 100\r\n\r\nhalf")
    await holds(limit, { running: 1 })
    await time.advance(1000)
    expect(await text(socket)).toMatch(/^HTTP\/1.1 504[^]*Connection: close/)
    await holds(limit, { running: 0 })
    expect(started).toBe(0)
  })

  it("reports a request that passed its deadline as timed out, once its handler has ended", async () => {
    const { limit, time } = await timed({ timeout: 1000 })
    const outcomes: Array<string> = []
    limit.onEvent((event) => event._tag === "CallEnded" && outcomes.push(event.outcome))
    let held
    const answer = fetch((await listen(express().use(limit, (_, response) => void (held = response)))).url)
    await eventually(() => expect(held).toBeDefined())
    await time.advance(1000)
    await (await answer).text()
    held.end()
    await eventually(() => expect(outcomes).toEqual(["timeout"]))
  })

  it("sends the 504 without the headers of the handler's body, and a logger sees it", async () => {
    let logged
    const own = { "content-encoding": "gzip", "content-length": "999", etag: "a", "access-control-allow-origin": "*" }
    const { answer, time } = await asked({ timeout: 1000 }, (response) =>
      response.set(own).on("finish", () => (logged = [response.statusCode, response.headersSent]))
    )
    await time.advance(1000)
    const response = await answer
    expect([await response.text(), logged, ...Object.keys(own).map((name) => response.headers.get(name))]).toEqual([
      "Gateway Timeout",
      [504, true],
      null,
      "15",
      null,
      "*"
    ])
  })

  it.each([2, "adaptive"])(
    "a caller's deadline spares a response that has begun, but timeout does not (%s)",
    async (concurrency) => {
      const spec = { timeout: 1000, trust: true, bulkhead: { concurrency }, maxEventLoopDelay: false }
      const { answer, limit, response, signal, time } = await asked(spec, (each) => each.write("a"), {
        [TIME_LEFT]: "100"
      })
      await time.advance(999)
      expect(signal.aborted).toBe(false)
      await time.advance(1)
      expect(signal.aborted).toBe(true)
      response.end("b")
      expect([(await answer).status, await (await answer).text()]).toEqual([200, "ab"])
      await holds(limit, { running: 0 })
    }
  )
})
