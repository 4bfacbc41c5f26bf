/** Sources that use promises: async iterables and `ReadableStream`s. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { callInside } from "../../internal/call/ambient.ts"
import type { Env } from "../../internal/platform/env.ts"
import { invalid } from "../../internal/options/invalid.ts"
import { failureIn } from "../../internal/call/outcome.ts"
import { asPromise, isThenable } from "../../internal/call/thenable.ts"
import { backgroundTimer } from "../../internal/time/timers.ts"
import type { Next, Source } from "./flow.ts"

interface Reader {
  readonly next: () => unknown
  readonly close: () => unknown
}

interface NodeStream {
  destroy(): void
  on(event: "error", listener: () => void): unknown
}

/** A permit waits this long for a source to clean up. */
const CLOSE_MS = 1000

export const isSource = (value: unknown): boolean =>
  typeof value === "object" &&
  value !== null &&
  !ArrayBuffer.isView(value) &&
  (Symbol.asyncIterator in value ||
    Symbol.iterator in value ||
    typeof (value as ReadableStream).getReader === "function")

const readerOf = (source: unknown): Reader => {
  if (!isSource(source))
    throw invalid("stream", typeof source, "an async iterable or a ReadableStream, or a promise of one")
  const given = source as Partial<ReadableStream & AsyncIterable<unknown> & Iterable<unknown> & NodeStream>
  const web = given.getReader?.()
  if (web !== undefined) return { next: () => web.read(), close: () => web.cancel() }
  // One that is closed before it is read would have no listener for its error, which ends the process.
  if (given.destroy !== undefined) given.on?.("error", () => {})
  const iterator = given[Symbol.asyncIterator]?.() ?? given[Symbol.iterator]!()
  // A Node stream's iterator would wait for the read that is under way.
  return { next: () => iterator.next(), close: () => (given.destroy?.(), iterator.return?.()) }
}

const settled = async (run: () => unknown): Promise<void> => {
  try {
    await run()
  } catch {
    // The stream's own outcome comes first.
  }
}

/** `open` is called once for each try. `abort` tells it that the try was given up. */
export const promisedSource = <T>(
  start: (env: Env) => { readonly open: () => unknown; readonly abort: (reason: unknown) => void }
): Source<T> =>
  Effect.withFiber((fiber) => {
    const { abort, open } = start(fiber)
    let reader: Reader | undefined
    let state: "idle" | "reading" | "ended" | "closed" = "idle"
    const next = async (): Promise<Next<T>> => {
      state = "reading"
      if (reader === undefined) {
        const opened = open()
        reader = readerOf(isThenable(opened) ? await asPromise(opened) : opened)
        // It came too late.
        if ((state as string) === "closed") return settled(reader.close) as Promise<undefined>
      }
      const result = (await reader.next()) as IteratorResult<T>
      state = result.done === true ? "ended" : "idle"
      return result.done === true ? undefined : { value: result.value }
    }
    const close = (exit: Exit.Exit<unknown, unknown>): Effect.Effect<void> =>
      Effect.callback((resume) => {
        const before = state
        state = "closed"
        if (before === "ended") return resume(Effect.void)
        const reason = failureIn(exit, fiber)
        if (before === "reading") abort(reason)
        const closing = settled(() => reader?.close())
        // A generator closes only after the read that is under way, which may never end.
        if (before === "reading") return resume(Effect.void)
        const done = (): void => {
          cancel()
          abort(reason)
          resume(Effect.void)
        }
        const cancel = backgroundTimer(fiber, CLOSE_MS, done)
        void closing.then(done)
      })
    const pull = Effect.callback<Next<T>, unknown>((resume) => {
      callInside(fiber, next, undefined).then(
        (item) => resume(Exit.succeed(item)),
        (error: unknown) => resume(Exit.fail(error))
      )
    })
    return Effect.as(Effect.addFinalizer(close), pull)
  })

/** What a fallback gave, as a source. Anything that cannot be iterated, and text or bytes, is one item. */
export const sourceOf = <T>(value: unknown): Source<T> =>
  promisedSource(() => ({ open: () => (isSource(value) ? value : [value]), abort: () => {} }))
