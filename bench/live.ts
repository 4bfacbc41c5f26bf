/** Overload in real time: client processes against a real HTTP server in another, all on loopback. */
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
const FLEET = 5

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

const withServer = async <A>(use: (port: number) => Promise<A>): Promise<A> => {
  const child = fork(import.meta.filename, ["server"])
  const [port] = (await once(child, "message")) as [number]
  try {
    return await use(port)
  } finally {
    child.kill()
  }
}

const agent = new Agent({ keepAlive: true })

const request = (port: number, signal?: AbortSignal): Promise<unknown> =>
  new Promise((resolve, reject) =>
    get({ host: "127.0.0.1", port, agent, signal }, (response) => response.resume().on("end", resolve)).on(
      "error",
      reject
    )
  )

/** What the server finishes in a second when it always has work. */
const measureCapacity = (): Promise<number> =>
  withServer(async (port) => {
    let done = 0
    const start = performance.now()
    await Promise.all(
      Array.from({ length: 2 * WORKERS }, async () => {
        for (; performance.now() - start < 4000; done++) await request(port)
      })
    )
    return (1000 * done) / (performance.now() - start)
  })

interface Job {
  readonly port: number
  readonly spec: Spec
  readonly rate: number
}

/** Sends the number of calls a second that were answered in time. */
const runClient = async ({ port, rate, spec }: Job): Promise<void> => {
  // Every caller hangs up at its deadline, also the unprotected one.
  const client = Resilience.toPromise({ totalTimeout: DEADLINE_MS, ...spec })
  const start = performance.now()
  let [sent, good] = [0, 0]
  for (let elapsed = 0; elapsed < SECONDS * 1000; await sleep(1), elapsed = performance.now() - start) {
    for (; sent < (elapsed * rate) / 1000; sent++)
      client
        .execute(({ signal }) => request(port, signal))
        .then(
          () => good++,
          () => {}
        )
  }
  process.send!(good / SECONDS, () => process.exit())
}

/** Each client's goodput. */
const goodputs = (spec: Spec, clients: number, rate: number): Promise<Array<number>> =>
  withServer(async (port) => {
    const children = Array.from({ length: clients }, () => fork(import.meta.filename, ["client"]))
    await Promise.all(children.map((child) => once(child, "message")))
    for (const child of children) child.send({ port, spec, rate: rate / clients } satisfies Job)
    return Promise.all(children.map(async (child) => (await once(child, "message"))[0] as number))
  })

if (process.argv[2] === "server") runServer()
else if (process.argv[2] === "client") {
  process.once("message", (job: Job) => void runClient(job)).once("disconnect", () => process.exit())
  process.send!("ready")
} else {
  const capacity = await measureCapacity()
  agent.destroy()
  const policies: Array<Spec> = [
    {},
    { timeout: DEADLINE_MS, circuitBreaker: true },
    { timeout: DEADLINE_MS, bulkhead: { concurrency: "adaptive" } }
  ]
  const percent = (perSecond: number): string => `${((100 * perSecond) / capacity).toFixed(1)}%`
  const total = (each: Array<number>): number => each.reduce((sum, one) => sum + one)
  const rows: Array<Array<string>> = []
  for (const [clients, times] of [
    [1, 3],
    [1, 10],
    [FLEET, 3]
  ] as const) {
    const results: Array<Array<number>> = []
    for (const spec of policies) results.push(await goodputs(spec, clients, times * capacity))
    const least = clients * Math.min(...results[2]!)
    if (total(results[2]!) < 0.9 * capacity || least < 0.5 * capacity) process.exitCode = 1
    rows.push([
      String(clients),
      `${times} times a measured ${whole(capacity)} calls a second`,
      ...results.map((each) => percent(total(each))),
      clients === 1 ? "" : percent(least)
    ])
  }
  printTable(["Client processes", "Offered", "Unprotected", "Fixed", "Self-tuning", "Least share"], rows)
}
