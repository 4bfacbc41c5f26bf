/** How a batch reads its items, and what it reports on the way. */
import { Logger } from "effect"
import { expect, it, vi } from "vitest"
import { Resilience } from "../../../src/index.ts"
import { boom, caught, never, turn, watch } from "../../support/index.ts"

const client = Resilience.toPromise({})

it.each<any>([
  ["an array", [1, 2], 2],
  ["a Set", new Set([1, 2]), 2],
  ["a Map", new Map(Object.entries({ a: 1, b: 2 })), 2],
  ["an iterator", [1, 2].values(), undefined]
])("progress through %s counts the failed among the completed", async (_, items, total) => {
  const seen: Array<unknown> = []
  const onProgress = (progress) => void seen.push(progress)
  const work = (_item, _context, index) => (index === 0 ? Promise.reject(boom) : "ok")
  expect(await client.map(items, work, { concurrency: 1, settle: true, onProgress })).toEqual([
    { status: "rejected", reason: boom },
    { status: "fulfilled", value: "ok" }
  ])
  expect(seen).toEqual([
    { completed: 1, failed: 1, total },
    { completed: 2, failed: 1, total }
  ])
})

it.each([
  ["that fails is logged once", () => Promise.reject(boom), 1],
  ["that is left out logs nothing", undefined, 0]
])("an onProgress %s", async (_, onProgress, count) => {
  const logged: Array<unknown> = []
  const layer = Logger.layer([Logger.make(({ message }) => void logged.push(message))])
  expect(await Resilience.toPromise({}, { layer }).map([1, 2], (item) => item, { onProgress })).toEqual([1, 2])
  await turn()
  expect(logged).toEqual(Array(count).fill([expect.stringContaining("progress"), boom]))
})

it("ten items are under way by default, and an abort reports no more progress", async () => {
  const [work, onProgress, caller] = [vi.fn<typeof never>(never), vi.fn<() => void>(), new AbortController()]
  const batch = caught(client.map(Array(20).keys(), work, { signal: caller.signal, onProgress }))
  await turn()
  caller.abort(boom)
  expect([await batch, work.mock.calls.length, onProgress.mock.calls.length]).toEqual([boom, 10, 0])
})

it("an item that arrives after an abort is not started", async () => {
  const [work, caller, arrival] = [vi.fn<() => void>(), new AbortController(), Promise.withResolvers<any>()]
  const call = vi.fn<() => object>(() => ({}))
  const items = { [Symbol.asyncIterator]: () => ({ next: () => arrival.promise }) }
  const batch = caught(client.map(items, work, { signal: caller.signal, call }))
  caller.abort(boom)
  expect(await batch).toBe(boom)
  arrival.resolve({ done: false, value: 1 })
  await turn()
  expect([call.mock.calls, work.mock.calls]).toEqual([[], []])
})

it("an async iterator is asked for one item at a time", async () => {
  const answers = [Promise.resolve({ value: 1 }), Promise.resolve({ value: 2 })]
  const next = vi.fn<() => any>(() => answers.shift() ?? never())
  const batch = watch(client.map({ [Symbol.asyncIterator]: () => ({ next }) }, () => turn()))
  await turn()
  await turn()
  expect([next.mock.calls.length, batch.state]).toEqual([3, "pending"])
})

it.each([
  ["has ended", () => ({ done: true })],
  ["has thrown", () => JSON.parse("")]
])("an iterator that %s is not closed", async (_, last) => {
  const close = vi.fn<() => any>()
  const steps: Array<() => any> = [() => ({ value: 1 }), last]
  const items = { [Symbol.iterator]: () => ({ next: () => steps.shift()!(), return: close }) }
  await caught(client.map(items, () => Promise.reject(boom)))
  await turn()
  expect(close).not.toHaveBeenCalled()
})

it("an item's own signal aborts that item alone, and the batch's signal aborts it too", async () => {
  const [batch, ...own] = [1, 2, 3].map(() => new AbortController())
  const signals: Array<AbortSignal> = []
  const result = caught(
    client.map(own, (_, { signal }) => (signals.push(signal), never()), {
      settle: true,
      signal: batch!.signal,
      call: ({ signal }) => ({ signal })
    })
  )
  await turn()
  own[0]!.abort("own")
  await turn()
  expect(signals.map(({ reason }) => reason)).toEqual(["own", undefined])
  batch!.abort(boom)
  expect([await result, signals[1]!.reason]).toEqual([boom, boom])
})
