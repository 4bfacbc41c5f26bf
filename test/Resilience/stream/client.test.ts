import { Readable } from "node:stream"
import { describe, expect, it } from "vitest"
import { Resilience } from "../../../src/index.ts"
import { boom, caught, eventually, tags, turn, virtualTime, watch } from "../../support/index.ts"

const immediate = { backoff: { type: "immediate" } } as const

const setUp = async (spec) => {
  const [time, events] = [await virtualTime(), [] as Array<any>]
  const client: any = Resilience.toPromise(spec, { layer: time.layer, onEvent: (event) => void events.push(event) })
  const log: Array<string> = []
  /** A source that gives each step, sleeps for numbers, and throws errors. */
  const play = async function* (...steps) {
    log.push("open")
    try {
      for (const step of steps) {
        if (step instanceof Error) throw step
        if (typeof step === "number") await time.sleep(step)
        else yield step
      }
    } finally {
      log.push("close")
    }
  }
  /** Lets time pass in steps, since promises need turns of the real loop between them. */
  const pass = async (millis, step = 100) => {
    for (let passed = 0; passed < millis; passed += step) await time.advance(step)
    await turn()
  }
  return { client, events, log, pass, play, time }
}

/** The items, and then the error's name if there is one. */
const drain = async (stream) => {
  const items: Array<unknown> = []
  try {
    for await (const item of stream) items.push(item)
  } catch (error: any) {
    items.push(`!${error._tag ?? error.message}`)
  }
  return items
}

const running = async (client) => (await client.bulkhead.state()).running

describe("its life", () => {
  it("starts at the first read, is read on demand, and holds its permit and lock to the end", async () => {
    const { client, log, play } = await setUp({ bulkhead: { concurrency: 1 }, lock: true })
    let made = 0
    const stream = client.stream(async function* () {
      for await (const item of play("a", "b")) yield (made++, item)
    })
    await turn()
    expect([log, await running(client)]).toEqual([[], 0])
    await stream.next()
    await turn()
    expect([made, await running(client), (await client.lock.state()).held]).toEqual([1, 1, true])
    expect([await drain(stream), await running(client), (await client.lock.state()).held]).toEqual([["b"], 0, false])
  })

  it("a reader that leaves closes the source before it goes on, and is a success", async () => {
    const { client, events, log, play } = await setUp({ bulkhead: { concurrency: 1 } })
    let signal
    for await (const _ of client.stream((context) => ((signal = context.signal), play("a", "b")))) break
    expect([log, signal.aborted, await running(client)]).toEqual([["open", "close"], true, 0])
    expect(events.find(({ _tag }) => _tag === "CallEnded").outcome).toBe("success")
  })

  it.each([[[]], [["a"]]])("it can leave during a read that never ends, after %j", async (first) => {
    const { client, play } = await setUp({ bulkhead: { concurrency: 1 } })
    const stream = client.stream(() => play(...first, 1e9))
    for (const _ of first) await stream.next()
    const read = stream.next()
    await turn()
    await stream.return()
    expect([await read, await running(client)]).toEqual([{ done: true, value: undefined }, 0])
  })

  it("a reader that is dropped lets go once it is collected", async () => {
    const { client, play } = await setUp({ bulkhead: { concurrency: 1 } })
    await (() => client.stream(() => play("a", "b")).next())()
    await eventually(async () => (globalThis.gc!(), expect(await running(client)).toBe(0)))
  })

  it("an abort or a dispose ends it between reads, and is thrown once at the next", async () => {
    const { client, log, play } = await setUp({ bulkhead: { concurrency: 2 } })
    const controller = new AbortController()
    const streams = [
      client.stream(() => play("a", "b"), { signal: controller.signal }),
      client.stream(() => play("a", "b"))
    ]
    for (const stream of streams) await stream.next()
    controller.abort(boom)
    await client.dispose()
    expect([await drain(streams[0]), await drain(streams[1]), await drain(streams[0])]).toEqual([
      ["!boom"],
      ["!DisposedError"],
      []
    ])
    expect(log).toEqual(["open", "open", "close", "close"])
  })

  it("takes a web stream, a Node stream or a promise, and closes each", async () => {
    const { client } = await setUp({ timeout: 100 })
    const closed: Array<string> = []
    const web = new ReadableStream({
      pull: (controller) => controller.enqueue("w"),
      cancel: () => void closed.push("web")
    })
    const node = Readable.from(["n", "n"]).on("close", () => closed.push("node"))
    for (const source of [web, Promise.resolve(node)]) for await (const _ of client.stream(() => source)) break
    await eventually(() => expect(closed).toEqual(["web", "node"]))
    expect((await caught(client.stream(() => 5).next())).message).toContain("an async iterable or a ReadableStream")
  })

  it("a source that arrives after its try was given up is closed", async () => {
    const { client, pass, time } = await setUp({ timeout: 100 })
    let isClosed = false
    const all = drain(
      client.stream(() => time.sleep(200).then(() => new ReadableStream({ cancel: () => void (isClosed = true) })))
    )
    await pass(200)
    expect([await all, isClosed]).toEqual([["!TimeoutError"], true])
  })

  it("a Node stream that arrives late, and then fails, ends no process", async () => {
    const { client, pass, time } = await setUp({ timeout: 100 })
    let late
    void drain(client.stream(({ signal }) => time.sleep(200).then(() => (late = new Readable({ signal })))))
    await pass(200)
    expect([late.destroyed, late.listenerCount("error")]).toEqual([true, expect.toSatisfy((count) => count > 0)])
  })

  it("reads that overlap are answered in order", async () => {
    const { client, play } = await setUp({})
    const stream = client.stream(() => play("a", "b"))
    expect((await Promise.all([stream.next(), stream.next(), stream.next()])).map(({ value }) => value)).toEqual([
      "a",
      "b",
      undefined
    ])
  })
})

describe("time", () => {
  it.each<any>([
    ["timeout bounds the first item", { timeout: 200 }, {}, [300, "a"], ["!TimeoutError"]],
    ["and no later one", { timeout: 200 }, {}, ["a", 300, "b"], ["a", "b"]],
    [
      "idleTimeout bounds each later one",
      {},
      { idleTimeout: 200 },
      [300, "a", 100, "b", 300, "c"],
      ["a", "b", "!TimeoutError"]
    ],
    ["totalTimeout bounds the whole", { totalTimeout: 300 }, {}, ["a", 200, "b", 200, "c"], ["a", "b", "!TimeoutError"]]
  ])("%s", async (_, spec, options, steps, expected) => {
    const { client, pass, play } = await setUp(spec)
    const all = drain(client.stream(() => play(...steps), options))
    await pass(800)
    expect(await all).toEqual(expected)
  })

  it("a slow reader is not the source's silence, nor its failure", async () => {
    const { client, pass, play } = await setUp({ totalTimeout: 1000, circuitBreaker: { consecutiveFailures: 1 } })
    const stream = client.stream(() => play("a", "b", "c"), { idleTimeout: 100 })
    await stream.next()
    await pass(500)
    expect((await stream.next()).value).toBe("b")
    await pass(500)
    expect([await drain(stream), (await client.circuitBreaker.state())._tag]).toEqual([["!TimeoutError"], "Closed"])
  })

  it.each([
    [["a", 300, "b"], "Closed"],
    [[300, "a"], "Open"]
  ])("a slow-call rule sees the time to the first item of %j", async (steps, state) => {
    const { client, pass, play } = await setUp({
      circuitBreaker: { slowCallDuration: 200, slowCallRate: 0.5, minimumCalls: 1 }
    })
    void drain(client.stream(() => play(...steps)))
    await pass(400)
    expect((await client.circuitBreaker.state())._tag).toBe(state)
  })

  it("an adaptive limit grows as soon as first items come", async () => {
    const { client, pass, play } = await setUp({ bulkhead: { concurrency: "adaptive" } })
    const firsts = Array.from({ length: 60 }, () => client.stream(() => play(100, "a", "b"))).map((stream) => [
      stream,
      watch(stream.next())
    ])
    await pass(300)
    expect([firsts.filter(([, first]) => first.state === "fulfilled").length, await running(client)]).toEqual([60, 60])
  })
})

describe("failures", () => {
  const spec = { retry: immediate, fallback: () => ["x", "y"], circuitBreaker: { consecutiveFailures: 9 } }

  it.each<any>([
    ["before the first item are retried", [[boom], ["a", "b"]], ["a", "b"], 2],
    ["and then replaced", [[boom]], ["x", "y"], 4],
    [
      "after it are neither",
      [
        ["a", boom],
        ["a", "b"]
      ],
      ["a", "!boom"],
      1
    ],
    ["an empty stream is none", [[]], [], 1]
  ])("%s", async (_, tries, expected, opened) => {
    const { client, log, play } = await setUp(spec)
    expect(await drain(client.stream(({ attempt }) => play(...(tries[attempt - 1] ?? tries.at(-1)))))).toEqual(expected)
    expect(log).toHaveLength(2 * opened)
  })

  it("with resume, a later failure or silence is retried from the last item", async () => {
    const { client, pass, play } = await setUp(spec)
    const rest = { start: ["a", "b", boom], b: ["c", 1e6], c: ["d"] }
    const all = drain(client.stream(({ last = "start" }) => play(...rest[last]), { resume: true, idleTimeout: 100 }))
    await pass(300)
    expect(await all).toEqual(["a", "b", "c", "d"])
  })

  it("idleTimeout bounds a resumed try and a fallback from their start, and a fallback's signal aborts at the end", async () => {
    let signal
    const { client, pass, play } = await setUp({
      retry: { ...immediate, retries: 1 },
      fallback: (_, context) => ((signal = context.signal), play(1e6))
    })
    const all = [["a", boom], [boom]].map((first) =>
      drain(client.stream(({ last }) => (last ? play(1e6) : play(...first)), { resume: true, idleTimeout: 100 }))
    )
    await pass(300)
    expect([await Promise.all(all), signal.aborted]).toEqual([[["a", "!TimeoutError"], ["!TimeoutError"]], true])
  })

  it("one at any point counts for the breaker, and a probe ends at its first item", async () => {
    const { client, pass, play } = await setUp({
      circuitBreaker: { consecutiveFailures: 1, openFor: 100, probeTimeout: 100 }
    })
    await drain(client.stream(() => play("a", boom)))
    expect(await drain(client.stream(() => play("a")))).toEqual(["!CircuitOpenError"])
    await pass(100)
    const probe = client.stream(() => play("a", "b"))
    await probe.next()
    expect((await client.circuitBreaker.state())._tag).toBe("Closed")
    await pass(300)
    await probe.return()
    expect((await client.circuitBreaker.state())._tag).toBe("Closed")
  })

  it.each<any>([
    [
      "the first try to give an item wins, and the other is closed",
      [
        [300, "slow"],
        ["a", 300, "b"]
      ],
      ["a", "b"],
      2
    ],
    ["none starts once there is an item", [["a", 300, "b"]], ["a", "b"], 1],
    [
      "two first items at once give one",
      [
        [200, "a", "b"],
        [100, "a", "b"]
      ],
      ["a", "b"],
      2
    ],
    [
      "the winner's failure is final",
      [
        ["a", boom],
        ["a", "b"]
      ],
      ["a", "!boom"],
      1
    ]
  ])("hedges: %s", async (_, tries, expected, opened) => {
    const { client, log, pass, play } = await setUp({ hedge: { delay: 100 }, bulkhead: { concurrency: 2 } })
    const all = drain(client.stream(({ attempt }) => play(...tries[attempt - 1])))
    await pass(600)
    expect([await all, log.length, await running(client)]).toEqual([expected, 2 * opened, 0])
  })

  it("whenResult is never asked, and a client call inside has its own retries", async () => {
    const { client, events } = await setUp({ retry: { ...immediate, whenResult: (result) => result.length === 0 } })
    const stream = client.stream(async function* ({ signal }) {
      yield "a"
      yield await client.execute(({ attempt }) => (attempt < 2 ? Promise.reject(boom) : "b"), { signal })
    })
    expect([await drain(stream), tags(events, /Retry/)]).toEqual([["a", "b"], ["RetryScheduled"]])
  })
})

describe("wrappers and caches", () => {
  it("a wrapped or decorated async generator is a stream, which may also be awaited first", async () => {
    const { client, play } = await setUp({ bulkhead: { concurrency: 1 }, cache: { ttl: "1h" } })
    const decorated = client.decorate()({}, "method", { value: play }).value
    for (const stream of [
      client.wrap(play)("a", "b"),
      await client.wrap(play)("a", "b"),
      decorated("a", "b"),
      Resilience.toPromise({}).wrap(client.wrap(play))("a", "b")
    ] as Array<any>) {
      expect([(await stream.next()).value, await running(client), await drain(stream)]).toEqual(["a", 1, ["b"]])
    }
  })

  it("no caller gets an iterator that another has", async () => {
    const { client, play } = await setUp({ cache: { ttl: "1h" }, singleFlight: true })
    const call = async () => drain(await client.execute(async () => play("a"), { cacheKey: "k" }))
    expect([...(await Promise.all([call(), call(), call()])), await call()]).toEqual(Array(4).fill(["a"]))
  })
})
