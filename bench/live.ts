/** The overload scenario in real time, against a real HTTP server in a second process on loopback. */
import { fork } from "node:child_process"
import { once } from "node:events"
import { Agent, createServer, get, type ServerResponse } from "node:http"
import type { AddressInfo } from "node:net"
import { setTimeout as sleep } from "node:timers/promises"
import { Resilience, type Spec } from "effect-resilience"
import { printTable, whole } from "./table.ts"

const WORKERS = 8
const SERVICE_MS = 20
const SECONDS = 20
const DEADLINE_MS = 1000

const runServer = (): void => {
  const waiting: Array<ServerResponse> = []
  let busy = 0
  const work = (): void => {
    while (busy < WORKERS && waiting.length > 0) {
      const response = waiting.shift()!
      busy++
      setTimeout(() => {
        busy--
        response.end()
        work()
      }, SERVICE_MS)
    }
  }
  const server = createServer((_, response) => {
    waiting.push(response)
    work()
  }).listen(0, "127.0.0.1", () => process.send!((server.address() as AddressInfo).port))
  process.once("disconnect", () => process.exit())
}

const withServer = async <A>(use: (request: (signal?: AbortSignal) => Promise<unknown>) => Promise<A>): Promise<A> => {
  const child = fork(import.meta.filename, ["server"])
  const [port] = (await once(child, "message")) as [number]
  const agent = new Agent({ keepAlive: true })
  try {
    return await use(
      (signal) =>
        new Promise((resolve, reject) =>
          get({ host: "127.0.0.1", port, agent, signal }, (response) => response.resume().on("end", resolve)).on(
            "error",
            reject
          )
        )
    )
  } finally {
    agent.destroy()
    child.kill()
  }
}

/** What the server finishes in a second when it always has work. */
const measureCapacity = (): Promise<number> =>
  withServer(async (request) => {
    let done = 0
    const start = performance.now()
    await Promise.all(
      Array.from({ length: 2 * WORKERS }, async () => {
        for (; performance.now() - start < 4000; done++) await request()
      })
    )
    return (1000 * done) / (performance.now() - start)
  })

const goodput = (spec: Spec, rate: number): Promise<number> =>
  withServer(async (request) => {
    const client = Resilience.toPromise(spec)
    const start = performance.now()
    let [sent, good] = [0, 0]
    for (let elapsed = 0; elapsed < SECONDS * 1000; await sleep(1), elapsed = performance.now() - start) {
      for (; sent < (elapsed * rate) / 1000; sent++)
        client
          .execute(({ signal }) => request(signal))
          .then(
            () => good++,
            () => {}
          )
    }
    const result = good / SECONDS
    await client.dispose()
    return result
  })

if (process.argv[2] === "server") runServer()
else {
  const capacity = await measureCapacity()
  const policies: Array<Spec> = [
    {},
    { timeout: DEADLINE_MS, circuitBreaker: true },
    { timeout: DEADLINE_MS, bulkhead: { concurrency: "adaptive" } }
  ]
  const rows: Array<Array<string>> = []
  for (const times of [3, 10]) {
    const shares: Array<number> = []
    // Every caller hangs up at its deadline, also the unprotected one.
    for (const spec of policies)
      shares.push((100 * (await goodput({ totalTimeout: DEADLINE_MS, ...spec }, times * capacity))) / capacity)
    if (shares[2]! < 90) process.exitCode = 1
    rows.push([
      `${times} times a measured ${whole(capacity)} calls a second`,
      ...shares.map((share) => `${share.toFixed(1)}%`)
    ])
  }
  printTable(["Offered", "Unprotected", "Fixed", "Self-tuning"], rows)
}
