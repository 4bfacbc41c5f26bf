// Runs on every runtime: a reset, a refused connection and a blocking handler must all be understood there.
import assert from "node:assert/strict"
import { once } from "node:events"
import { createServer } from "node:net"
import { resilientFetch } from "effect-resilience/fetch"
import { limitHandler } from "effect-resilience/server"

let connections = 0
const server = createServer((socket) =>
  socket.once("data", () =>
    ++connections < 3 ? socket.destroy() : socket.end("HTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\nup")
  )
)
await once(server.listen(0, "127.0.0.1"), "listening")
const url = `http://127.0.0.1:${server.address().port}`

const fetch = resilientFetch({ retry: { backoff: { type: "immediate" } }, circuitBreaker: { consecutiveFailures: 3 } })
assert.equal(await (await fetch(url)).text(), "up")
await new Promise((resolve) => server.close(resolve))
await assert.rejects(fetch(url), { _tag: "CircuitOpenError" })

const block = () => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 100)
const handler = limitHandler(() => (block(), new Response()), { maxEventLoopDelay: 150 })
const answers = await Promise.all(Array.from({ length: 6 }, () => handler(new Request(url))))
assert.equal(answers.at(-1).status, 503)
