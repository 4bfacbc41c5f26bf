/**
 * Random stacks of all policies under faults, aborts, streams, nested calls, reconfiguration and key churn, on a virtual clock.
 * `npm run soak -- [calls] [seed]`. It throws at the first broken invariant.
 */
import assert from "node:assert/strict"
import { getEventListeners } from "node:events"
import { Effect, Layer } from "effect"
import {
  Resilience,
  type Spec,
  type SpecClient,
  Store,
  StoreError,
  type StoreService,
  type TryContext
} from "../src/index.ts"
import { makeMemoryStore } from "../src/Store/memory.ts"
import { seeded } from "../src/internal/time/random.ts"
import { World } from "../src/Testing/world.ts"

const CALLS = Number(process.argv[2] ?? 1_000_000)
const SEED = process.argv[3] ?? "1"
const CALLS_PER_STACK = 1000
const QUOTA_MS = 100

const source = seeded(`soak ${SEED}`)
const random = (): number => source.nextDoubleUnsafe()
const chance = (share: number): boolean => random() < share
const upTo = (most: number): number => 1 + Math.floor(random() * most)
const pick = <const Items extends Array<unknown>>(...items: Items): Items[number] => items[upTo(items.length) - 1]

interface Limits {
  readonly concurrency: number | undefined
  readonly quota: number | undefined
  readonly locked: boolean
  readonly shared: boolean
}

/** Whatever else changes, the limits stay within `limits`, so that the invariants hold across reconfiguration. */
const randomSpec = ({ concurrency, locked, quota, shared }: Limits): Spec => {
  const maybe = <T>(stage: T): T | false => chance(0.5) && stage
  const maxKeys = pick(8, 1000)
  // Falling back to local state would rightly pass a shared limit.
  const strict = { shared, maxKeys, onStoreError: "fail" } as const
  return {
    fallback: maybe(() => "fallback"),
    cache: maybe({
      ttl: upTo(50),
      capacity: upTo(20),
      staleIfError: upTo(100),
      staleWhileRevalidate: pick(0, 50),
      shared,
      onStoreError: pick("allow", "local")
    }),
    singleFlight: chance(0.3),
    lock: locked && { ttl: upTo(200), maxWait: pick(0, 50, "Infinity"), queue: upTo(20), shared, maxKeys },
    totalTimeout: maybe(100 + upTo(300)),
    retry: maybe({
      retries: upTo(3),
      backoff: { type: "exponential", base: upTo(10), jitter: "full" },
      budget: chance(0.5),
      collectErrors: chance(0.2)
    }),
    hedge: maybe({ delay: pick(upTo(20), "p90"), hedges: upTo(2), budget: chance(0.5) }),
    throttle: maybe({ window: upTo(1000), maxKeys }),
    circuitBreaker: maybe({
      consecutiveFailures: upTo(8),
      openFor: upTo(100),
      probes: upTo(3),
      probeTimeout: pick(undefined, 30),
      rampUp: pick(0, 50),
      healthCheck: pick(undefined, Effect.sleep(3)),
      quorum: upTo(2),
      shared,
      maxKeys
    }),
    bulkhead: concurrency !== undefined && {
      concurrency: !shared && chance(0.3) ? "adaptive" : upTo(concurrency),
      maxConcurrency: concurrency,
      queue: upTo(20),
      maxWait: pick(20, "Infinity"),
      ttl: "1h",
      ...strict
    },
    rateLimit: quota !== undefined && {
      algorithm: "sliding-window",
      limit: upTo(quota),
      per: QUOTA_MS,
      maxWait: pick(0, 300),
      ...strict
    },
    timeout: pick(upTo(100), { duration: upTo(100), cooperative: true }),
    chaos: maybe({ enabled: true, rate: 0.1, error: "chaos" })
  }
}

/** A store whose answers are late, and now and then lost. */
const unreliable = (store: StoreService): StoreService => {
  const lost = Effect.fail(new StoreError({ reason: "timeout", message: "lost" }))
  const operations = Object.entries(store).map(
    ([name, operation]: [string, (...args: Array<never>) => Effect.Effect<unknown, StoreError>]) => [
      name,
      (...args: Array<never>) =>
        Effect.tap(operation(...args), () =>
          (["quota", "takeTurn"].includes(name) ? Effect.void : Effect.sleep(random() * 2)).pipe(
            Effect.andThen(() => (chance(0.02) ? lost : Effect.void))
          )
        )
    ]
  )
  return { ...Object.fromEntries(operations), watchCircuits: store.watchCircuits }
}

const outcomes = new Map<string, number>()

const soakOneStack = async (stack: number): Promise<void> => {
  const limits: Limits = {
    concurrency: pick(undefined, upTo(8)),
    quota: pick(undefined, upTo(30)),
    locked: chance(0.2),
    shared: chance(0.3)
  }
  const world = new World(`${SEED} ${stack}`)
  const store = Layer.effect(
    Store,
    Effect.clockWith((clock) => Effect.succeed(unreliable(makeMemoryStore(clock))))
  )
  const layer = Layer.provideMerge(store, Layer.succeedContext(world.context))
  let [settled, ended] = [0, 0]
  const onEvent = ({ _tag }: { _tag: string }): unknown => _tag === "CallEnded" && ended++
  const client: SpecClient<Spec, Store> = Resilience.toPromise(randomSpec(limits), {
    layer,
    onEvent,
    telemetry: { metrics: true, health: true }
  })
  await client.health()

  const keys = new Map<string, { running: number; starts: Array<number>; token: number }>()
  const faults: Array<unknown> = []
  const check = (holds: boolean, what: string): unknown =>
    holds || faults.push(new Error(`${what} (seed ${SEED}, stack ${stack})`))
  const shared = new AbortController()

  let made = 0

  /** With `outer`, the call is made inside a try of the same client, mostly with the same key. */
  const call = (index: number, outer?: { readonly key: string; readonly signal: AbortSignal }): Promise<unknown> => {
    made++
    const key = outer && chance(0.8) ? outer.key : chance(0.7) ? `hot ${upTo(3)}` : `cold ${index}`
    const seen = keys.get(key) ?? keys.set(key, { running: 0, starts: [], token: 0 }).get(key)!
    const own = chance(0.15) ? new AbortController() : undefined
    if (own) world.at(world.now + random() * 40, () => own.abort("aborted"))
    const work = ({ fencingToken = 0, signal }: TryContext): Promise<unknown> =>
      new Promise((resolve, reject) => {
        check(++seen.running <= (limits.concurrency ?? Infinity), "The bulkhead's limit was passed")
        seen.starts = [...seen.starts.filter((start) => start > world.now - QUOTA_MS + 0.001), world.now]
        check(seen.starts.length <= (limits.quota ?? Infinity), "The rate limit was passed")
        check(seen.running === 1 || fencingToken === seen.token, "A lock had two holders")
        seen.token = fencingToken
        let over = false
        const end = (settle: () => void): void => {
          if (!over) seen.running--
          over = true
          settle()
        }
        signal.addEventListener("abort", () => end(() => world.at(world.now + 1, () => reject(signal.reason))))
        const answer = (): unknown =>
          world.at(world.now + random() * 30, () => end(() => (chance(0.25) ? reject("failed") : resolve("ok"))))
        if (chance(0.05)) void call(index, { key, signal }).then(answer)
        else if (chance(0.95)) answer()
      })
    const options = { key, priority: pick("low", "normal", "high"), signal: outer?.signal ?? (own ?? shared).signal }
    /** Its work comes before or after its first item, and its reader may be slow or leave early. */
    const stream = async (): Promise<unknown> => {
      const source = async function* (context: TryContext): AsyncGenerator<unknown> {
        const done = work(context)
        done.catch(() => {})
        if (chance(0.5)) yield "early"
        yield await done
      }
      const items: Array<unknown> = []
      for await (const item of client.stream(source, { ...options, idleTimeout: upTo(50) })) {
        check(!items.includes(item), "An item was delivered twice")
        items.push(item)
        if (chance(0.2)) break
        if (chance(0.3)) await new Promise((resolve) => world.at(world.now + upTo(9), () => resolve(undefined)))
      }
      return "streamed"
    }
    const result = chance(0.15)
      ? stream()
      : client.execute(work, { ...options, cacheKey: `${key} ${upTo(5)}`, refresh: chance(0.02) })
    return result
      .catch((error: unknown) => {
        // A nested call rejects with its try's own reason, such as that a hedge has won.
        const name =
          typeof error === "string"
            ? error
            : ((error as { _tag?: string })._tag ?? (error === outer?.signal.reason ? "outer" : undefined))
        if (name === undefined) faults.push(error)
        return name
      })
      .then((name) => {
        settled++
        outcomes.set(String(name), (outcomes.get(String(name)) ?? 0) + 1)
      })
  }

  const gap = pick(0.5, 3, 10)
  for (let index = 0; index < CALLS_PER_STACK; index++) world.at(index * gap + random(), () => void call(index))
  for (let change = 0; change < 5; change++)
    world.at(
      random() * gap * CALLS_PER_STACK,
      () => void client.reconfigure(randomSpec(limits)).catch((error: unknown) => faults.push(error))
    )
  do for (let turn = 0; turn < 30; turn++) await Promise.resolve()
  while (world.step(3_600_000))
  await new Promise(setImmediate)

  if (faults.length > 0) throw faults[0]
  const where = `seed ${SEED}, stack ${stack}`
  assert.deepEqual({ settled, ended }, { settled: made, ended: made }, `Every call settles once (${where})`)
  assert.equal(world.step(Infinity), false, `No timer is left (${where})`)
  assert.deepEqual(getEventListeners(shared.signal, "abort"), [])
  const { bulkhead, cache, lock, rateLimit, singleFlight } = (await client.health()).policies[0]!.stages as Record<
    string,
    Record<string, number> | undefined
  >
  const held = [
    bulkhead?.running,
    bulkhead?.queued,
    rateLimit?.queued,
    lock?.keys,
    cache?.running,
    singleFlight?.running
  ]
  assert.deepEqual(
    held.map((count) => count ?? 0),
    [0, 0, 0, 0, 0, 0],
    `All permits return (${where})`
  )
  await client.dispose()
}

const heapMegabytes = async (): Promise<number> => {
  // What a FinalizationRegistry lets go takes a turn of the event loop, and then another collection.
  for (let round = 0; round < 3; round++) await new Promise(setImmediate).then(() => globalThis.gc!())
  return process.memoryUsage().heapUsed / 1e6
}

/** One client for the whole run, with ever new keys: what the short-lived stacks cannot show. */
const lasting = (): (() => Promise<void>) => {
  const world = new World("lasting")
  const maxKeys = 500
  const client = Resilience.toPromise(
    {
      cache: { ttl: "1s" },
      lock: true,
      retry: { retries: 0, budget: true },
      throttle: { maxKeys },
      circuitBreaker: { maxKeys },
      bulkhead: { concurrency: 2 },
      rateLimit: { limit: 5, per: 100 },
      timeout: "1s"
    },
    { layer: Layer.succeedContext(world.context), telemetry: { metrics: true, health: true } }
  )
  const { signal } = new AbortController()
  return async () => {
    for (let index = 0; index < CALLS_PER_STACK / 4; index++) {
      const key = String(world.now++)
      assert.equal(await client.execute(async () => key, { key, cacheKey: key, signal }), key)
    }
  }
}

const churn = lasting()
const stacks = Math.ceil(CALLS / CALLS_PER_STACK)
let warm = 0
for (let stack = 0; stack < stacks; stack++) {
  await soakOneStack(stack)
  await churn()
  if (stack === Math.floor(stacks / 4)) warm = await heapMegabytes()
}
const end = await heapMegabytes()
console.log(
  `${stacks * CALLS_PER_STACK} calls through ${stacks} stacks:`,
  Object.fromEntries([...outcomes].sort(([, a], [, b]) => b - a))
)
console.log(`Heap: ${warm.toFixed(1)} MB after a quarter, ${end.toFixed(1)} MB at the end`)
assert.ok(end < warm + 3, "The heap stays flat")
