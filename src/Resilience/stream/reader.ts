/** The reading end of a stream, for code that uses promises. */
import type { Flow } from "./flow.ts"

/** A reader that is dropped without being closed would otherwise keep its permits for good. */
const dropped =
  typeof FinalizationRegistry === "function"
    ? new FinalizationRegistry<{ leave(): void }>((flow) => flow.leave())
    : undefined

const DONE = { done: true, value: undefined } as const

/** How the call has ended. It is kept apart from the reader, which the call must not keep alive. */
class CallEnd {
  result: { readonly error: unknown } | "done" | undefined
  listener: (() => void) | undefined
  readonly promise: Promise<void>

  constructor(call: Promise<unknown>) {
    const end = (result: CallEnd["result"]): void => {
      this.result = result
      dropped?.unregister(this)
      this.listener?.()
    }
    this.promise = call.then(
      () => end("done"),
      (error: unknown) => end({ error })
    )
  }
}

/** Behaves as an async generator does: reads go in order, and an error is thrown once. */
export class StreamReader<T> implements AsyncGenerator<T, void, undefined> {
  readonly #flow: Flow<T>
  readonly #start: () => Promise<unknown>
  #ending: CallEnd | undefined
  #isClosed = false
  #queue: Promise<unknown> | undefined

  /** `start` runs the call, and is called at the first read. */
  constructor(flow: Flow<T>, start: () => Promise<unknown>) {
    this.#flow = flow
    this.#start = start
  }

  next(): Promise<IteratorResult<T, void>> {
    const read = (): Promise<IteratorResult<T, void>> => this.#read()
    const result = this.#queue === undefined ? read() : this.#queue.then(read)
    const free = (): void => {
      if (this.#queue === queue) this.#queue = undefined
    }
    const queue = (this.#queue = result.then(free, free))
    return result
  }

  /** Ends the stream at once, also during a read, and waits until it has given back what it held. */
  async return(): Promise<IteratorResult<T, void>> {
    this.#isClosed = true
    this.#flow.leave()
    await this.#ending?.promise
    return DONE
  }

  async throw(error: unknown): Promise<IteratorResult<T, void>> {
    await this.return()
    throw error
  }

  [Symbol.asyncIterator](): this {
    return this
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.return()
  }

  /** For a call that is under way before its first read. */
  static of<T>(flow: Flow<T>, call: Promise<unknown>): StreamReader<T> {
    const reader = new StreamReader(flow, () => call)
    reader.#begin()
    return reader
  }

  #begin(): CallEnd {
    if (this.#ending !== undefined) return this.#ending
    this.#ending = new CallEnd(this.#start())
    dropped?.register(this, this.#flow, this.#ending)
    return this.#ending
  }

  #read(): Promise<IteratorResult<T, void>> {
    return new Promise((resolve, reject) => {
      if (this.#isClosed) return resolve(DONE)
      let isAnswered = false
      this.#flow.ask((value) => {
        isAnswered = true
        if (this.#ending !== undefined) this.#ending.listener = undefined
        resolve({ done: false, value })
      })
      const ending = this.#begin()
      const ended = (): void => {
        if (this.#isClosed || ending.result === "done") resolve(DONE)
        else reject((ending.result as { readonly error: unknown }).error)
        this.#isClosed = true
      }
      if (ending.result !== undefined) ended()
      else if (!isAnswered) ending.listener = ended
    })
  }
}
