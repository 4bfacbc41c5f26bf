import { once } from "node:events"
import { createServer } from "node:http"
import { onTestFinished } from "vitest"

/** A real server on loopback. `answer` gets each request's number, from 1, once its body has arrived. */
export const serve = async (answer) => {
  const seen: Array<any> = []
  const { port, server, url } = await listen(async (request, response) => {
    const entry: any = { method: request.method, url: request.url, headers: request.headers, closed: false }
    const number = seen.push(entry)
    response.on("close", () => (entry.closed = true))
    entry.body = Buffer.concat(await Array.fromAsync(request).catch(() => []))
    answer(response, number, request)
  })
  return { url, port, seen, server }
}

export const listen = async (handler) => {
  const server = createServer(handler).listen(0, "127.0.0.1")
  await once(server, "listening")
  const { port } = server.address() as any
  onTestFinished(() => {
    server.closeAllConnections()
    server.close()
  })
  return { url: `http://127.0.0.1:${port}`, port, server }
}

/** Answers with each status in turn, and then keeps to the last. */
export const statuses =
  (...list) =>
  (response, number) => {
    const status = list[Math.min(number, list.length) - 1]
    response.writeHead(status).end(`body ${number}`)
  }

/** The URL of a port that a server of ours has just left. */
export const refusedUrl = async () => {
  const { server, url } = await listen(() => {})
  await new Promise((resolve) => server.close(resolve))
  return url
}
