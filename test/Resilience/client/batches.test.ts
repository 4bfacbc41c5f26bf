import { getEventListeners } from "node:events"
import { describe, expect, it } from "@effect/vitest"
import { Logger } from "effect"
import { Resilience } from "../../../src/index.ts"
import { boom, caught, never, turn } from "../../support/index.ts"

const backoff = { type: "immediate" } as const
const throwing = () => Promise.reject(boom)

describe("batches", () => {
  it("keeps the order and the limit, applies the policy to each item, and reports progress", async () => {
    let [active, peak] = [0, 0]
    const progress: Array<any> = []
    const fn = async (item, { attempt }) => {
      peak = Math.max(peak, ++active)
      for (let wait = item; wait > 0; wait--) await turn()
      active--
      if (attempt === 1) throw boom
      return item
    }
    const results = await Resilience.toPromise({ retry: { backoff } }).map([5, 1, 3, 2], fn, {
      concurrency: 2,
      onProgress: (each) => progress.push(each)
    })
    expect([results, peak, progress.length, progress.at(-1)]).toEqual([
      [5, 1, 3, 2],
      2,
      4,
      { completed: 4, failed: 0, total: 4 }
    ])
  })

  it("the first failure aborts the rest, and closes an endless iterator that was read lazily", async () => {
    const seen = { read: 0, closed: false, aborted: 0 }
    function* endless() {
      try {
        for (;;) yield seen.read++
      } finally {
        seen.closed = true
      }
    }
    const fn = (item, { signal }) =>
      item === 2 ? turn().then(throwing) : (signal.addEventListener("abort", () => seen.aborted++), never())
    expect(await caught(Resilience.toPromise({}).map(endless(), fn, { concurrency: 3 }))).toBe(boom)
    expect(seen).toEqual({ read: 3, closed: true, aborted: 2 })
  })

  it("settles all, takes tasks and async iterables, and gives each item its options", async () => {
    const client = Resilience.toPromise({ rateLimit: { limit: 1, per: "1h" } }, { layer: Logger.layer([]) })
    const settled = await client.all([() => 1, throwing, () => 3], {
      settle: true,
      call: (_, index) => ({ key: String(index % 2) }),
      onProgress: throwing
    })
    expect(settled).toMatchObject([{ value: 1 }, { reason: boom }, { reason: { _tag: "RateLimitError" } }])
    expect(
      await Resilience.toPromise({}).map(ReadableStream.from([1, 2]) as any, (n: number, _, index) => n * 10 + index)
    ).toEqual([10, 21])
    expect(await client.map([], () => 1)).toEqual([])
  })

  it("an abort, a dispose or a broken iterator ends even a settling batch", async () => {
    const client = Resilience.toPromise({})
    const controller = new AbortController()
    const stalled = { [Symbol.asyncIterator]: () => ({ next: never }) } as any
    const calls = [
      caught(client.map(stalled, never, { settle: true, signal: controller.signal })),
      caught(client.map([1, 2], never, { settle: true }))
    ]
    expect(
      await caught(
        client.map(
          {
            [Symbol.iterator]: () => ({
              next: () => {
                throw boom
              }
            })
          },
          never,
          { settle: true }
        )
      )
    ).toBe(boom)
    controller.abort("stop")
    await client.dispose()
    expect([await calls[0], (await calls[1]).name, getEventListeners(controller.signal, "abort")]).toEqual([
      "stop",
      "DisposedError",
      []
    ])
  })
})
