/** Runs requests in batches, one batch at a time. Those that come meanwhile share the next. */
import { nextTurn, unrefTimeout } from "../../internal/time/unref.ts"
import type { Signal } from "./drivers.ts"
import { ABANDONED, Refused } from "./errors.ts"

const LARGEST_BATCH = 250
/** A batch has no more bytes of values than this, unless one request alone has. */
const LARGEST_TEXT = 256_000

/** The result of a request that must run again. It goes before all that came after it. */
export const AGAIN = Symbol("again")

/** The result of a request that has failed alone. */
export class Failed {
  readonly error: unknown

  constructor(error: unknown) {
    this.error = error
  }
}

/** Requests with one `id` keep their order. `size` is the bytes of the value that a request writes. */
export interface Sized {
  readonly id?: string
  readonly size?: number | undefined
}

interface Job<Request> {
  readonly request: Request
  readonly resolve: (result: unknown) => void
  readonly reject: (error: unknown) => void
}

export class Lane<Request extends Sized> {
  private readonly run: (requests: ReadonlyArray<Request>, signal: Signal) => Promise<ReadonlyArray<unknown>>
  private readonly graceMs: number
  private queue = new Map<Request, Job<Request>>()
  /** The batch under way, and those of its requests that are still waited for. */
  private current: (Signal & { readonly wanted: Set<Request> }) | undefined
  private isScheduled = false

  /** A batch that has been abandoned gets `graceMs` for a late answer. Then its connection is destroyed. */
  constructor(graceMs: number, run: Lane<Request>["run"]) {
    this.graceMs = graceMs
    this.run = run
  }

  add(request: Request): Promise<unknown> {
    return new Promise((resolve, reject) => {
      this.queue.set(request, { request, resolve, reject })
      this.schedule()
    })
  }

  /** A batch that nobody waits for may hang for good, so the next does not wait for it. */
  abandon(request: Request): void {
    this.queue.get(request)?.reject(new Refused(ABANDONED.message))
    this.queue.delete(request)
    const { current } = this
    if (current?.wanted.delete(request) !== true || current.wanted.size > 0) return
    current.aborted = true
    unrefTimeout(() => current.cut?.(), this.graceMs)
    this.current = undefined
    this.schedule()
  }

  /** It waits for a turn of the event loop, so that callers who have just been answered can join, and I/O can run. */
  private schedule(): void {
    if (this.isScheduled || this.current !== undefined || this.queue.size === 0) return
    this.isScheduled = true
    nextTurn(() => {
      this.isScheduled = false
      this.start()
    })
  }

  private answer(jobs: ReadonlyArray<Job<Request>>, results: ReadonlyArray<unknown>, wanted: Set<Request>): void {
    const again: Array<readonly [Request, Job<Request>]> = []
    jobs.forEach((job, index) => {
      const result = results[index]
      if (result instanceof Failed) job.reject(result.error)
      else if (result !== AGAIN) job.resolve(result)
      else if (wanted.has(job.request)) again.push([job.request, job])
      else job.reject(new Refused(ABANDONED.message))
    })
    if (again.length > 0) this.queue = new Map([...again, ...this.queue])
  }

  /** Small requests pass the large ones that do not fit, so that a limiter does not wait for a burst of cache writes. */
  private nextBatch(): ReadonlyArray<Job<Request>> {
    const jobs: Array<Job<Request>> = []
    const passed = new Set<string | undefined>()
    let room = LARGEST_TEXT
    for (const job of this.queue.values()) {
      const { id, size = 0 } = job.request
      if (passed.has(id) || (jobs.length > 0 && size > 0 && size > room)) passed.add(id)
      else if (jobs.push(job) === LARGEST_BATCH) break
      else room -= size
    }
    return jobs
  }

  private start(): void {
    const jobs = this.nextBatch()
    if (jobs.length === 0) return
    const requests = jobs.map(({ request }) => request)
    // A long-lived Map that is emptied by deletes keeps its past entries through the young generation's collections.
    if (jobs.length === this.queue.size) this.queue = new Map()
    else for (const request of requests) this.queue.delete(request)
    const batch = (this.current = { aborted: false, wanted: new Set(requests) })
    void this.run(requests, batch)
      .then(
        (results) => this.answer(jobs, results, batch.wanted),
        (error: unknown) => jobs.forEach(({ reject }) => reject(error))
      )
      .then(() => {
        if (this.current === batch) this.current = undefined
        this.schedule()
      })
  }
}
