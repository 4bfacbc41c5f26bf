/** The framework recipes, as docs/server.md has them. Each allows 100 requests a minute. */
import { getRequestListener } from "@hono/node-server"
import { expect, it } from "vitest"
import { listen } from "../../support/http.ts"
import { caught, eventually } from "../../support/index.ts"
import { recipe } from "../../support/recipes.ts"

it.each<any>([
  ["Fastify", async (app) => (await app.get("/", async () => "ok").ready()).routing],
  ["Koa", (app) => app.use((context) => (context.body = "ok")).callback()],
  [
    "Hono",
    (app) => getRequestListener(app.get("/", (context) => context.text("ok")).fetch, { overrideGlobalObjects: false })
  ]
])("%s lets requests in, and its refusals have its CORS headers", async (name, listenerOf) => {
  const { app, limit } = await recipe("server.md", `new ${name}(`.replace("new Fastify", "= Fastify"))
  const { url } = await listen(await listenerOf(app))
  const ask = async () => {
    const answer = await fetch(url, { headers: { origin: "http://app.test" } })
    const has = ["access-control-allow-origin", "ratelimit", "retry-after"].map((field) => answer.headers.has(field))
    return [answer.status, await answer.text(), ...has]
  }
  expect(await ask()).toEqual([200, "ok", true, true, false])
  await eventually(async () => expect((await limit.bulkhead.state()).running).toBe(0))
  await limit.rateLimiter.pause("1h", { key: "@127.0.0.1" })
  expect(await ask()).toEqual([429, "Too Many Requests", true, true, true])
})

it("Koa gives the permit back when a handler fails after its client has left", async () => {
  const { app, limit } = await recipe("server.md", "new Koa(")
  const leaving = new AbortController()
  app.use(async (context) => {
    await new Promise((resolve) => (context.res.on("close", resolve), leaving.abort()))
    context.throw(404)
  })
  await caught(fetch((await listen(app.callback())).url, { signal: leaving.signal }))
  await eventually(async () => expect((await limit.bulkhead.state()).running).toBe(0), 8000)
})
