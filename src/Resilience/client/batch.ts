import { follow } from "../../internal/call/followSignal.ts"
import { invalid } from "../../internal/options/invalid.ts"
import * as O from "../../internal/options/options.ts"
import { ownTimeouts } from "../../internal/call/outcome.ts"
import { onAbort, signalOfTry, tryBehind } from "../../internal/call/signal.ts"
import type { CallOptions } from "../spec/types.ts"
import { rejectWithStack } from "./timeoutStack.ts"

/** How far a batch has come. `total` is known for an array, a Set or a Map. */
export interface BatchProgress {
  /** The items that have ended, the failed included. */
  readonly completed: number
  /** The items that have failed. */
  readonly failed: number
  /** All items, if their number is known. */
  readonly total: number | undefined
}

type ItemOptions = CallOptions & { readonly signal?: AbortSignal | undefined }

/** The options of a client's `map` and `all`. */
export interface BatchOptions<Item> {
  /** How many items are under way at once. Default: 10, but no more for one key than the client's bulkhead allows. */
  readonly concurrency?: number | undefined
  /** Goes on past failures, and gives results as `Promise.allSettled` does. By default the first failure aborts the rest. */
  readonly settle?: boolean | undefined
  /** Aborts the whole batch. Default: none. */
  readonly signal?: AbortSignal | undefined
  /** Called as each item ends. `completed` includes the failed. Default: none. */
  readonly onProgress?: ((progress: BatchProgress) => unknown) | undefined
  /** Each item's key, cost and the like. A `signal` here aborts that item alone. Default: none. */
  readonly call?: ((item: Item, index: number) => ItemOptions) | undefined
}

export const signal = O.code<AbortSignal>(
  "an AbortSignal",
  (value) => typeof (value as AbortSignal | null)?.addEventListener === "function"
)

export const batchOptions = O.struct({
  concurrency: O.integer(1, Infinity),
  settle: O.boolean,
  signal,
  onProgress: O.callback<(progress: BatchProgress) => unknown>(),
  call: O.callback<(item: unknown, index: number) => ItemOptions>()
})

export interface Batch<Item> {
  readonly items: Iterable<Item> | AsyncIterable<Item>
  readonly concurrency: number
  readonly settle: boolean
  /** Either ends the whole batch. */
  readonly signal: AbortSignal | undefined
  readonly onDispose: (listen: (error: unknown) => void) => () => void
  readonly start: (item: Item, index: number, signal: AbortSignal) => Promise<unknown>
  readonly progress: (progress: BatchProgress) => void
}

/** Reads an item only when there is room to start it. */
export const runBatch = <Item>({
  concurrency,
  items,
  onDispose,
  progress,
  settle,
  signal: outer,
  start
}: Batch<Item>): Promise<Array<unknown>> =>
  new Promise((resolve, reject) => {
    outer?.throwIfAborted()
    const source = Object(items) as Partial<Iterable<Item> & AsyncIterable<Item>>
    const isAsync = source[Symbol.asyncIterator] !== undefined
    const iterator = source[Symbol.asyncIterator]?.() ?? source[Symbol.iterator]?.()
    if (iterator === undefined) throw invalid("items", items, "an iterable or an async iterable")
    const total = Array.isArray(items)
      ? items.length
      : items instanceof Set || items instanceof Map
        ? items.size
        : undefined
    const stopper = new AbortController()
    const itemSignal = signalOfTry(stopper.signal, tryBehind(outer))
    follow(stopper, outer)
    const results: Array<unknown> = []
    let finished = false
    let failure: { readonly error: unknown } | undefined
    let [active, completed, failed, reading, exhausted] = [0, 0, 0, false, false]

    const finish = (): void => {
      if (finished || active > 0 || (failure === undefined && !exhausted)) return
      finished = true
      for (const unwatch of watches) unwatch?.()
      if (failure === undefined) resolve(results)
      else if (ownTimeouts.has(failure.error as object)) resolve(rejectWithStack(failure.error as object))
      else reject(failure.error)
    }
    const stop = (error: unknown): void => {
      if (failure !== undefined) return
      failure = { error }
      stopper.abort(error)
      // As in a for-of loop, the error that ended it wins over one from closing the iterator.
      if (!exhausted)
        Promise.resolve()
          .then(() => iterator.return?.())
          .catch(() => {})
      finish()
    }
    const watches = [onDispose(stop), outer && onAbort(outer, () => stop(outer.reason))]

    const ended = (index: number, result: PromiseSettledResult<unknown>): void => {
      active--
      if (failure !== undefined) return finish()
      results[index] = settle || result.status === "rejected" ? result : result.value
      if (result.status === "rejected") failed++
      progress({ completed: ++completed, failed, total })
      if (result.status === "rejected" && !settle) stop(result.reason)
      void fill()
    }

    const fill = async (): Promise<void> => {
      if (reading) return finish()
      reading = true
      try {
        while (failure === undefined && !exhausted && active < concurrency) {
          const next = (isAsync ? await iterator.next() : iterator.next()) as IteratorResult<Item>
          if (next.done === true) exhausted = true
          else if (failure === undefined) {
            const index = results.push(undefined) - 1
            active++
            start(next.value, index, itemSignal).then(
              (value) => ended(index, { status: "fulfilled", value }),
              (reason: unknown) => ended(index, { status: "rejected", reason })
            )
          }
        }
      } catch (error) {
        exhausted = true
        stop(error)
      }
      reading = false
      finish()
    }
    void fill()
  })

/** The signal for an item that may have one of its own. */
export const signalOfItem = (batch: AbortSignal, given: unknown): AbortSignal => {
  if (given === undefined) return batch
  const own = signal.read(given, "options.signal")
  const both = new AbortController()
  follow(both, own)
  follow(both, batch)
  return signalOfTry(both.signal, tryBehind(own) ?? tryBehind(batch))
}
