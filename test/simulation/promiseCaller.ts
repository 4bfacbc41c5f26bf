/** Makes a planned call through the Promise client. */
import type { SpecClient, StreamContext, TryContext } from "../../src/index.ts"
import type { Call, Ending, Log, Try } from "./log.ts"

/** Starts a call, and gives the function that aborts it. */
export type Caller = (call: Call) => (reason: unknown) => void

export const promiseCaller = (log: Log, clients: ReadonlyArray<SpecClient>): Caller => {
  const wait = (ms: number, signal?: AbortSignal) =>
    new Promise<void>((resolve, reject) => {
      signal?.throwIfAborted()
      const cancel = log.world.after(ms, resolve)
      signal?.addEventListener("abort", () => (cancel(), reject(signal.reason)))
    })

  const begin = (
    call: Call,
    { fencingToken, key, reportCost, signal }: Partial<TryContext> & { signal: AbortSignal }
  ) => {
    const attempt = log.startTry(call, fencingToken, key)
    if (signal.aborted) log.abort(attempt, signal.reason)
    signal.addEventListener("abort", () => log.abort(attempt, signal.reason))
    if (attempt.work.reportCost !== undefined) reportCost?.(log.cost(attempt.work.reportCost))
    return attempt
  }

  const finish = (attempt: Try) => {
    const { failed, value } = log.finish(attempt)
    if (failed) throw value
    return value
  }

  const work = (call: Call, context: Parameters<typeof begin>[1]) => {
    const attempt = begin(call, context)
    const { ignoresSignal, ms, nested } = attempt.work
    if (ms === undefined && nested === undefined) return finish(attempt)
    return (async () => {
      try {
        if (ms !== undefined) await wait(ms, ignoresSignal ? undefined : context.signal)
        const inner = nested && (await make(log.startNested(attempt), context.signal))
        if (inner?.failed) throw inner.value
      } catch (error) {
        throw log.end(attempt, true, error).value
      }
      return finish(attempt)
    })()
  }

  async function* source(call: Call, context: StreamContext<any>) {
    const attempt = begin(call, context)
    const { ignoresSignal, items = 0, ms } = attempt.work
    try {
      for (let count = 0, { last } = context; count <= items; count++) {
        if (ms !== undefined) await wait(ms, ignoresSignal ? undefined : context.signal)
        if (count < items) yield (last = log.item(attempt, last))
      }
      finish(attempt)
    } finally {
      log.end(attempt, context.signal.aborted, context.signal.reason)
    }
  }

  const read = async (call: Call, options: object) => {
    const { leaveAfter, readMs, ...own } = call.plan.stream!
    for await (const item of clients[call.replica]!.stream<any>((context) => source(call, context), {
      ...options,
      ...own
    })) {
      if (call.items.push(item) === leaveAfter) break
      if (readMs !== undefined) await wait(readMs)
    }
  }

  // Each client has one such function, since the function is part of the key.
  const callsBySort = new Map<object, { call: Call; options: object }>()
  const sorters = clients.map((client) =>
    client.wrap(
      (sort: object) => work(callsBySort.get(sort)!.call, { signal: new AbortController().signal }),
      (sort) => ({ ...callsBySort.get(sort)!.options, cacheKey: undefined })
    )
  )

  const throughWrap = (call: Call, options: { signal: AbortSignal | undefined }) => {
    const { plan, replica } = call
    const withSignal = (signal: AbortSignal) => work(call, { signal })
    if (!plan.sortBy) {
      const fn = plan.closesOver ? () => withSignal(options.signal!) : withSignal
      return clients[replica]!.wrap(fn, () => options)(options.signal!)
    }
    const sort = Object.fromEntries(plan.sortBy.split(",").map((field) => [field, 1]))
    callsBySort.set(sort, { call, options })
    return sorters[replica]!(sort)
  }

  const make = async (call: Call, signal: AbortSignal | undefined): Promise<Ending> => {
    const options = { ...log.optionsOf(call), signal }
    const { stream, wrapped } = call.plan
    // Awaited here, so that the stack of a TimeoutError has a function to name.
    try {
      const result = stream
        ? read(call, options)
        : wrapped
          ? throughWrap(call, options)
          : clients[call.replica]!.execute((context) => work(call, context), options)
      return log.end(call, false, await result)
    } catch (error) {
      return log.end(call, true, error)
    }
  }

  return (call) => {
    const { abortAfter, abortAtEvent, wrapped } = call.plan
    const controller = (abortAfter ?? abortAtEvent ?? wrapped) === undefined ? undefined : new AbortController()
    // In a microtask, so that a listener can abort the call before `execute` has returned.
    queueMicrotask(() => void make(call, controller?.signal))
    return (reason) => controller!.abort(reason)
  }
}
