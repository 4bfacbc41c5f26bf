/** The loop is real, and so is each block of it. A slow machine only makes the waits longer, which these allow. */
import { describe, expect, it } from "vitest"
import { limitHandler } from "../../../src/Http/server/index.ts"
import { caught, tally, turn } from "../../support/index.ts"
import { servers } from "./servers.ts"

const block = (millis) => void Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, millis)
const adaptive = { bulkhead: { concurrency: "adaptive" } } as const

const blocking = (millis, spec) => {
  const [order, events]: Array<Array<any>> = [[], []]
  const handler = limitHandler(
    ({ url }) => (order!.push(new URL(url).pathname.slice(1)), block(millis), new Response()),
    { ...spec, priority: ({ url }) => /low|high|critical/.exec(url)?.[0] ?? "normal" },
    { onEvent: (event) => void events!.push(event) }
  )
  const send = async (name, init?) => (await handler(new Request(`http://localhost/${name}`, init))).status
  return { order, events, send }
}

it.each(Object.entries(servers))("%s sheds requests that pile up behind a blocking handler", async (_, start) => {
  const url = await start({ maxEventLoopDelay: 200 }, async () => (block(60), 200))
  const statuses = await Promise.all(Array.from({ length: 30 }, async () => (await fetch(url)).status))
  expect(Object.keys(tally(statuses))).toEqual(["200", "503"])
  expect(tally(statuses)[200]).toBeLessThan(15)
})

describe("with an adaptive bulkhead", () => {
  it("a request that has waited a second is shed, unless it is critical", async () => {
    const { events, send } = blocking(1050, adaptive)
    expect(await Promise.all(["a", "b", "critical", "c"].map((name) => send(name)))).toEqual([200, 503, 200, 200])
    expect(events!.filter(({ _tag }) => _tag === "Rejected")).toMatchObject(
      Array(1).fill({ stage: "bulkhead", reason: "max-wait" })
    )
  })

  it("a late loop is proof of overload, and the limit stops growing", async () => {
    const limits: Array<number> = []
    for (const maxEventLoopDelay of [undefined, false] as const) {
      const handler = limitHandler(() => new Promise<Response>((resolve) => setTimeout(resolve, 20, new Response())), {
        ...adaptive,
        maxEventLoopDelay
      })
      await handler(new Request("http://localhost/"))
      block(300)
      await handler(new Request("http://localhost/"))
      limits.push((await handler.bulkhead.state()).limit)
    }
    expect([limits[0]! < 10, limits[1]! >= 20]).toEqual([true, true])
  })

  it("false turns that off", async () => {
    const { send } = blocking(400, { ...adaptive, maxEventLoopDelay: false })
    expect(await Promise.all(["a", "b", "c", "d", "e"].map((name) => send(name)))).toEqual(Array(5).fill(200))
  })

  it("a process that was frozen between requests sheds nobody", async () => {
    const { send } = blocking(0, adaptive)
    await send("a")
    block(1100)
    expect(await Promise.all([send("b"), send("c")])).toEqual([200, 200])
  })
})

it("parked requests go by priority, and one that leaves is not handled", async () => {
  const { order, send } = blocking(60, { maxEventLoopDelay: "1h" })
  const leaving = new AbortController()
  const all = [
    send("first"),
    send("low"),
    caught(send("left", { signal: leaving.signal })),
    send("normal"),
    send("high")
  ]
  leaving.abort()
  await Promise.all(all)
  expect(order).toEqual(["first", "high", "normal", "low"])
})

it("a limit that is given also sheds while other work holds up the loop", async () => {
  const { send } = blocking(0, { maxEventLoopDelay: 50 })
  await turn()
  block(200)
  expect(await send("a")).toBe(503)
})
