import { getEventListeners } from "node:events"
import { describe, expect, it } from "vitest"
import { resilientFetch } from "../../../src/Http/client/fetch.ts"
import { Resilience } from "../../../src/index.ts"
import { eventually, boom, caught, never, turn } from "../../support/index.ts"

const immediate = { backoff: { type: "immediate" } } as const
const specs: Array<any> = [{}, { retry: immediate, timeout: "1h" }, { hedge: { delay: "1h" }, lock: true }]

describe.each(specs)("the caller's abort, under %j", (spec) => {
  const client = Resilience.toPromise(spec)

  it("reaches the try's signal at once", async () => {
    const caller = new AbortController()
    let seen
    const call = client.execute(
      ({ signal }) => {
        caller.abort(boom)
        seen = signal.reason
        return never()
      },
      { signal: caller.signal }
    )
    expect([await caught(call), seen]).toEqual([boom, boom])
  })

  it.each<[string, (signal: AbortSignal) => Promise<AbortSignal>]>([
    ["execute", (signal) => client.execute((context) => context.signal, { signal })],
    ["map", async (signal) => (await client.map([1], (_, context) => context.signal, { signal }))[0]!],
    ["waitFor", (signal) => client.waitFor((context) => context.signal, { signal, timeout: "1h" })],
    [
      "a nested call",
      (signal) =>
        client.execute((outer) => Resilience.toPromise({}).execute((inner) => inner.signal, { signal: outer.signal }), {
          signal
        })
    ]
  ])("reaches it after %s has given its result, with no listener left", async (_, call) => {
    const caller = new AbortController()
    const signal = await call(caller.signal)
    await turn()
    gc!()
    expect([signal.aborted, getEventListeners(caller.signal, "abort")]).toEqual([false, []])
    caller.abort(boom)
    expect(signal.reason).toBe(boom)
  })
})

describe("following the caller's signal holds no memory", () => {
  const client = Resilience.toPromise({})
  /** Each try leaves a listener on its signal, as many libraries do. */
  const survivors = async (callerSignal) => {
    const tries: Array<WeakRef<AbortSignal>> = []
    const use = ({ signal }) => void (signal.addEventListener("abort", () => signal), tries.push(new WeakRef(signal)))
    for (let call = 0; call < 1000; call++) await client.execute(use, { signal: callerSignal() })
    for (let round = 0; round < 3; round++) await turn().then(() => gc!())
    return tries.filter((each) => each.deref() !== undefined).length
  }

  it("for signals that have gone", async () =>
    expect(await survivors(() => new AbortController().signal)).toBeLessThan(10))

  it("beyond a bound for one that lasts, whose abort still reaches an old try that is in use", async () => {
    const lasting = new AbortController()
    const inUse = await client.execute(({ signal }) => signal, { signal: lasting.signal })
    expect(await survivors(() => lasting.signal)).toBeLessThan(110)
    lasting.abort(boom)
    expect(inUse.reason).toBe(boom)
  })
})

it("one caller's abort does not reach a run that others share", async () => {
  const client = Resilience.toPromise({ singleFlight: true })
  const first = new AbortController()
  const run = async ({ signal }) => (await turn(), signal.aborted)
  const calls = [
    caught(client.execute(run, { cacheKey: "k", signal: first.signal })),
    client.execute(run, { cacheKey: "k" })
  ]
  first.abort(boom)
  expect(await Promise.all(calls)).toEqual([boom, false])
})

describe("a timeout's stack names the async callers", () => {
  const client = Resilience.toPromise({ timeout: 5 })

  it.each<[string, () => Promise<unknown>]>([
    ["execute", () => client.execute(never)],
    ["a total timeout", () => Resilience.toPromise({ totalTimeout: 5, retry: true }).execute(never)],
    ["wrap", () => client.wrap(never)()],
    ["map", () => client.map([1, 2], never)],
    ["map of one", () => client.map([1], never)],
    ["waitFor", () => client.waitFor(() => false, { timeout: 20, interval: 15 })],
    ["fetch", () => resilientFetch({ timeout: 5, retry: false }, { fetch: never as any })("http://127.0.0.1/")]
  ])("%s", async (_, call) => {
    async function loadInvoices() {
      await call()
    }
    async function showPage() {
      await loadInvoices()
    }
    expect((await caught(showPage())).stack).toMatch(/^TimeoutError: Policy [^]*async loadInvoices[^]*async showPage/)
  })
})

describe("a lazy thenable runs once for each try", () => {
  const lazy = () => {
    const query = {
      runs: 0,
      // oxlint-disable-next-line unicorn/no-thenable
      then: (resolve) => {
        query.runs++
        setTimeout(() => resolve(query.runs), 20)
      }
    }
    return query
  }

  it("under a cooperative timeout", async () => {
    const query = lazy()
    await caught(Resilience.toPromise({ timeout: { duration: 1, cooperative: true } }).execute(() => query))
    expect(query.runs).toBe(1)
  })

  it("when another thenable gives it, and its result is cached", async () => {
    const query = lazy()
    const client = Resilience.toPromise({ cache: { ttl: "1h" } })
    // oxlint-disable-next-line unicorn/no-thenable
    const load = () => client.execute(() => ({ then: (resolve) => resolve(query) }), { cacheKey: "k" })
    expect([await load(), await load(), query.runs]).toEqual([1, 1, 1])
  })
})

describe("a batch with no concurrency of its own", () => {
  const peakOf = async (spec, options = {}) => {
    let [running, peak] = [0, 0]
    await Resilience.toPromise(spec).map(
      Array(30).keys(),
      async () => {
        peak = Math.max(peak, ++running)
        await turn()
        running--
      },
      options
    )
    return peak
  }

  it("keeps within its client's bulkhead", async () => expect(await peakOf({ bulkhead: { concurrency: 4 } })).toBe(4))

  it("does so for each key", async () =>
    expect(await peakOf({ bulkhead: { concurrency: 2 } }, { call: (item) => ({ key: `k${item % 3}` }) })).toBe(6))

  it("leaves room for hedges", async () =>
    expect(await peakOf({ bulkhead: { concurrency: 4 }, hedge: { delay: "1h" } })).toBe(2))

  it("keeps within what other calls leave", async () => {
    const client = Resilience.toPromise({ bulkhead: { concurrency: 4 } })
    await client.bulkhead.acquire()
    expect(await client.map(Array(30).keys(), turn)).toHaveLength(30)
  })

  it("is not held back if it names one", async () =>
    expect((await caught(peakOf({ bulkhead: { concurrency: 4 } }, { concurrency: 5 }))).reason).toBe("full"))
})

it("a try's signal that outlives its call does not keep the result", async () => {
  const client = Resilience.toPromise({ circuitBreaker: true, bulkhead: { concurrency: 1 }, timeout: "1s" })
  let kept
  const result = new WeakRef(await client.execute(async ({ signal }) => ((kept = signal), {})))
  await eventually(() => (gc!(), expect(result.deref()).toBeUndefined()), 2000)
  expect(kept.aborted).toBe(false)
})
