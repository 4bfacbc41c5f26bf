/** Express, Hono and Effect's server as links of a chain. */
import { createServer } from "node:http"
import { NodeHttpServer } from "@effect/platform-node"
import { getRequestListener } from "@hono/node-server"
import { Effect, Exit, Layer, Scope } from "effect"
import { FetchHttpClient, HttpClient, HttpServer, HttpServerRequest, HttpServerResponse } from "effect/http"
import express from "express"
import { Hono } from "hono"
import { expect, onTestFinished } from "vitest"
import { resilientFetch } from "../../../src/Http/client/fetch.ts"
import { limitRequests, resilientClient } from "../../../src/Http/effect.ts"
import { limitHandler, limitMiddleware } from "../../../src/Http/server/index.ts"
import { listen } from "../../support/http.ts"
import { eventually } from "../../support/index.ts"

export const TIME_LEFT = "x-envoy-expected-rq-timeout-ms"
export const PRIORITY = "x-failsafe-priority"

export const holds = (limit, state) =>
  eventually(async () => expect(await limit.bulkhead.state()).toMatchObject(state), 5000)

/** The status, and the "do not retry" mark. */
export const ask = async (url, headers = {}) => {
  const response = await fetch(url, { headers })
  await response.text()
  return [response.status, response.headers.get("x-should-retry")]
}

export const serveEffect = async (app) => {
  const [server, scope] = [createServer(), Scope.makeUnsafe()]
  onTestFinished(() => (server.closeAllConnections(), Effect.runPromise(Scope.close(scope, Exit.void))))
  const layer = Layer.provide(
    HttpServer.serve(app),
    NodeHttpServer.layer(() => server, { port: 0, host: "127.0.0.1" })
  )
  await Effect.runPromise(Layer.buildWithScope(layer as any, scope) as any)
  return `http://127.0.0.1:${(server.address() as any).port}`
}

/** Each answers with the status that `handle` makes of the request's signal and path. */
export const signalled = {
  express: async (spec, handle, options?) => {
    const limit = limitMiddleware(spec, options)
    const app = express().use(limit, async (request, response) =>
      response.status(await handle(limit.signalOf(request), request.url)).send("ok")
    )
    return { limit, url: (await listen(app)).url }
  },
  hono: async (spec, handle, options?) => {
    const limit = limitHandler((_, context: any, next: any) => next().then(() => context.res), spec, options)
    const app = new Hono()
      .use((context, next) => limit(context.req.raw, context, next))
      .get("*", async (context) => context.text("ok", await handle(limit.signalOf(context.req.raw), context.req.path)))
    return { limit, url: (await listen(getRequestListener(app.fetch, { overrideGlobalObjects: false }))).url }
  }
}

const fetching = (start) => async (spec, next, client) => {
  const send = resilientFetch({ propagate: [next], ...client })
  const relay = (signal, path) =>
    send(next + path, { signal }).then(
      async (response) => (await response.text(), response.status),
      () => 500
    )
  return (await start(spec, relay)).url
}

/** Each asks `next` for the same path and gives its status, or 500 if the call fails. `client` is the spec of that call. */
export const relays = {
  express: fetching(signalled.express),
  hono: fetching(signalled.hono),
  effect: (spec, next, client) => {
    const bare = Effect.runSync(Effect.provide(HttpClient.HttpClient, FetchHttpClient.layer))
    const http: any = resilientClient({ propagate: [next], ...client })(bare)
    const app = HttpServerRequest.HttpServerRequest.use((request) =>
      Effect.match(http.get(next + request.url), {
        onSuccess: ({ status }: any) => HttpServerResponse.text("ok", { status }),
        onFailure: () => HttpServerResponse.text("failed", { status: 500 })
      })
    )
    // A router would make it interruptible too.
    return serveEffect(limitRequests(spec)(Effect.interruptible(app)))
  }
}
