import { Effect, Layer } from "effect"
import { expect, it, vi } from "vitest"
import { Resilience } from "../../../src/index.ts"
import { boom, caught, never, turn, virtualTime, watch } from "../../support/index.ts"

const disposed = { _tag: "DisposedError", message: expect.stringContaining("disposed") }

const setUp = async (spec: any = {}) => {
  const time = await virtualTime()
  const client: any = Resilience.toPromise(spec, { layer: time.layer })
  await client.execute(() => {})
  return { time, client }
}

it("a drain ends with the last call, refuses new ones, and still answers the controls", async () => {
  const { client, time } = await setUp({ bulkhead: { concurrency: 1, queue: 1 } })
  const calls = [1, 2].map(() => watch(client.execute(() => time.sleep(100))))
  const drains = [1, 2].map(() => watch(client.dispose({ drain: "10s" })))
  expect(await caught(client.execute(() => 1))).toMatchObject(disposed)
  expect(await client.bulkhead.state()).toMatchObject({ running: 1, queued: 1 })
  expect((await client.health()).policies).toHaveLength(1)
  await time.advance(100)
  await turn()
  expect(drains.map(({ state }) => state)).toEqual(["pending", "pending"])
  await time.advance(100)
  await turn()
  expect([...calls, ...drains].map(({ state }) => state)).toEqual(Array(4).fill("fulfilled"))
  expect(await time.sleeps()).toBe(0)
})

it("a drain rejects the calls that outlast it", async () => {
  const { client, time } = await setUp()
  const call = watch(client.execute(never))
  const done = client.dispose({ drain: 100 })
  await time.advance(99)
  expect(call.state).toBe("pending")
  await time.advance(1)
  await done
  await turn()
  expect(call.error).toMatchObject(disposed)
})

it("an idle client drains at once, and a plain dispose cuts a drain short", async () => {
  await (await setUp()).client.dispose({ drain: "1 hour" })
  const { client } = await setUp()
  const call = caught(client.execute(never))
  await Promise.all([client.dispose({ drain: "1 hour" }), client.dispose("SIGTERM")])
  expect(await call).toMatchObject(disposed)
})

it("while it drains, only its own running calls may call it", async () => {
  const { client } = await setUp()
  const inner = ({ signal }) => client.execute(() => "inner", { signal })
  const own = client.execute((context) => turn().then(() => inner(context)))
  const done = client.dispose({ drain: "1 hour" })
  expect(await caught(Resilience.toPromise({}).execute(inner))).toMatchObject(disposed)
  expect(await caught(inner(new AbortController()))).toMatchObject(disposed)
  expect(await own).toBe("inner")
  await done
})

it("a disposed client refuses even an empty batch, but an aborted signal's reason comes first", async () => {
  const { client } = await setUp()
  await client[Symbol.asyncDispose]()
  const signal = AbortSignal.abort(boom)
  expect(await caught(client.all([]))).toMatchObject(disposed)
  expect([await caught(client.all([], { signal })), await caught(client.execute(never, { signal }))]).toEqual([
    boom,
    boom
  ])
})

it("disposing stops a layer that is being built, and every dispose waits for its release", async () => {
  const release = Promise.withResolvers<void>()
  const acquired = Effect.acquireRelease(Effect.void, () => Effect.promise(() => release.promise))
  const client = Resilience.toPromise({}, { layer: Layer.effectDiscard(Effect.andThen(acquired, Effect.never)) })
  const call = caught(client.execute(() => 1))
  const disposals = [client.dispose(), client.dispose()]
  const seen = disposals.map(watch)
  expect(await call).toMatchObject(disposed)
  await turn()
  expect(seen.map(({ state }) => state)).toEqual(["pending", "pending"])
  release.resolve()
  await Promise.all(disposals)
})

it("a layer whose build fails is released at once", async () => {
  const release = vi.fn<() => Effect.Effect<void>>(() => Effect.void)
  const layer = Layer.effectDiscard(Effect.andThen(Effect.acquireRelease(Effect.void, release), Effect.fail(boom)))
  expect(await caught(Resilience.toPromise({}, { layer }).execute(() => 1))).toBe(boom)
  expect(release).toHaveBeenCalledOnce()
})

const cache = { ttl: 10, staleWhileRevalidate: "1 min" } as const

it.each<any>([
  ["a spec", true, (layer) => Resilience.toPromise({ cache }, { layer })],
  ["a policy that others may use", false, (layer) => Resilience.toPromise(Resilience.standard({ cache }), { layer })],
  [
    "named policies",
    true,
    (layer) => {
      const clients = Resilience.namedClients({ policies: { users: { cache } } }, { layer })
      return { ...clients.get("users"), dispose: clients.dispose }
    }
  ]
])("for a client of %s, that disposing stops a background refresh is %s", async (_, isStopped, make) => {
  const time = await virtualTime()
  const client = make(time.layer)
  let signal!: AbortSignal
  await client.execute(() => "old", { cacheKey: "a" })
  await time.advance(10)
  await client.execute((context) => ((signal = context.signal), never()), { cacheKey: "a" })
  await client.dispose()
  await turn()
  expect(signal.aborted).toBe(isStopped)
})

it("dispose stops the waiters before the holder, so that none of them starts", async () => {
  const { client } = await setUp({ bulkhead: { concurrency: 1, queue: 2 } })
  const waiting = vi.fn()
  const calls = [never, waiting, waiting].map((work) => caught(client.execute(work)))
  await client.dispose()
  expect(await Promise.all(calls)).toMatchObject([disposed, disposed, disposed])
  expect(waiting).not.toHaveBeenCalled()
})

it("calls share one build of the layer", async () => {
  const built = vi.fn()
  const client = Resilience.toPromise({}, { layer: Layer.effectDiscard(Effect.promise(() => turn().then(built))) })
  expect(await Promise.all([1, 2].map((value) => client.execute(() => value)))).toEqual([1, 2])
  await client.execute(() => 3)
  expect(built).toHaveBeenCalledOnce()
})
