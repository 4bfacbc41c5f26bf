import { unrefTimeout } from "../../internal/time/unref.ts"

const POLL_MS = 250

/** The watchers of a store's circuits, and the one timer that has them all read. */
export class Poll<Watcher extends { readonly isReading: boolean }> {
  private readonly read: (watchers: ReadonlyArray<Watcher>) => void
  private readonly watchers = new Set<Watcher>()
  private cancel: (() => void) | undefined

  constructor(read: (watchers: ReadonlyArray<Watcher>) => void) {
    this.read = read
  }

  /** Reads for it at once, and then until the returned function is called. */
  add(watcher: Watcher): () => void {
    this.watchers.add(watcher)
    this.cancel ??= unrefTimeout(this.tick, POLL_MS)
    this.read([watcher])
    return () => {
      if (this.watchers.delete(watcher) && this.watchers.size === 0) this.close()
    }
  }

  has(watcher: Watcher): boolean {
    return this.watchers.has(watcher)
  }

  close(): void {
    this.watchers.clear()
    this.cancel?.()
    this.cancel = undefined
  }

  private readonly tick = (): void => {
    this.cancel = unrefTimeout(this.tick, POLL_MS)
    const idle = [...this.watchers].filter(({ isReading }) => !isReading)
    if (idle.length > 0) this.read(idle)
  }
}
