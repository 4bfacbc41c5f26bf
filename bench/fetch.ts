/** A client's CPU time for a request. The server and each kind of client have a process, so each pays for its own garbage. */
import { type ChildProcess, fork, spawn } from "node:child_process"
import { once } from "node:events"
import type { Kind } from "./fetchClient.ts"
import { type Row, whole } from "./table.ts"

const WARM_UP = 16_000
const ROUNDS = 50
const REQUESTS = 400

const SERVER = `
const server = require("node:http").createServer((_, response) => response.end('{"id":7}'))
server.listen(0, "127.0.0.1", () => process.stdout.write(String(server.address().port)))`

const microsAfter = async (client: ChildProcess, requests: number): Promise<number> => {
  client.send(requests)
  return (await once(client, "message"))[0] as number
}

const withCallers = async (callers: number): Promise<Array<Row>> => {
  const server = spawn(process.execPath, ["-e", SERVER], { stdio: ["ignore", "pipe", "inherit"] })
  const url = `http://127.0.0.1:${String(await once(server.stdout, "data"))}/users/7`
  const kinds: ReadonlyArray<Kind> = ["resilient", "timed", "bare"]
  const clients = kinds.map((kind) => fork(new URL("fetchClient.ts", import.meta.url), [kind, url, String(callers)]))
  const inTurn = async (requests: number): Promise<Array<number>> => {
    const times: Array<number> = []
    for (const client of clients) times.push(await microsAfter(client, requests))
    return times
  }
  try {
    const before = await inTurn(WARM_UP)
    let after = before
    for (let round = 0; round < ROUNDS; round++) after = await inTurn(REQUESTS)
    const each = (index: number): number => (after[index]! - before[index]!) / (ROUNDS * REQUESTS)
    const row = (peer: string, index: number, target?: number): Row => ({
      what: `CPU for a request, ${callers === 1 ? "one" : callers} at a time`,
      ours: `${whole(each(0))} µs`,
      peer,
      theirs: `${whole(each(index))} µs`,
      ratio: each(index) / each(0),
      target
    })
    return [row("`fetch` with an `AbortController` and a timer", 1, 1 / 1.3), row("bare `fetch`", 2)]
  } finally {
    for (const each of [server, ...clients]) each.kill()
  }
}

export const fetching = async (): Promise<Array<Row>> => [...(await withCallers(1)), ...(await withCallers(8))]
