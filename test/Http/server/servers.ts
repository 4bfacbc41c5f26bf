/** The three wrappers behind real servers. Each takes its specs, outermost first, and a handler that gives a status. */
import { createServer } from "node:http"
import { NodeHttpServer } from "@effect/platform-node"
import { Effect, Exit, Layer, Scope } from "effect"
import { HttpServer, HttpServerRequest, HttpServerResponse } from "effect/http"
import express from "express"
import { onTestFinished } from "vitest"
import { limitRequests } from "../../../src/Http/effect.ts"
import { limitHandler, limitMiddleware } from "../../../src/Http/server/index.ts"
import { listen } from "../../support/http.ts"

const byPath = async (path) => Number(path.slice(1)) || 200

/** A handler under which /hang waits until it is let go. */
export const hanging = () => {
  const hung: Array<() => void> = []
  const letGo = () => hung.splice(0).forEach((end) => end())
  const handle = async (path) => {
    if (path.endsWith("/hang")) await new Promise<void>((resolve) => hung.push(resolve))
    return 200
  }
  return { hung, letGo, handle }
}

export const servers = {
  express: async (specs, handle = byPath) => {
    const app = express().use([specs].flat().map((spec) => limitMiddleware(spec)))
    return (await listen(app.use(async (request, response) => response.status(await handle(request.url)).send("ok"))))
      .url
  },
  handler: async (specs, handle = byPath) => {
    const limited = [specs].flat().reduceRight(
      (inner, spec) => limitHandler(inner, { ...spec, address: (_, peer: any) => peer }),
      async (request) => new Response("ok", { status: await handle(new URL(request.url).pathname) })
    )
    const { url } = await listen((request, response) => {
      const gone = new AbortController()
      const incoming = new Request(url + request.url, { headers: request.headers, signal: gone.signal })
      response.on("close", () => (gone.abort(), incoming))
      limited(incoming, request.socket.remoteAddress).then(
        async (answer) =>
          response.writeHead(answer.status, Object.fromEntries(answer.headers)).end(await answer.text()),
        () => response.writeHead(500).end()
      )
    })
    return url
  },
  effect: async (specs, handle = byPath) => {
    // Outside a router the app cannot be interrupted, so the end of the test must end it.
    let finish
    const over = new Promise<number>((resolve) => (finish = () => resolve(200)))
    const app = HttpServerRequest.HttpServerRequest.use((request) =>
      Effect.promise(async () =>
        HttpServerResponse.text("ok", { status: await Promise.race([handle(request.url), over]) })
      )
    )
    const [server, scope] = [createServer(), Scope.makeUnsafe()]
    onTestFinished(() => (server.closeAllConnections(), finish(), Effect.runPromise(Scope.close(scope, Exit.void))))
    const layer = Layer.provide(
      HttpServer.serve([specs].flat().reduceRight((inner, spec) => limitRequests(spec)(inner), app) as any),
      NodeHttpServer.layer(() => server, { port: 0, host: "127.0.0.1" })
    )
    await Effect.runPromise(Layer.buildWithScope(layer as any, scope) as any)
    return `http://127.0.0.1:${(server.address() as any).port}`
  }
}
