/**
 * Lets a try's signal follow its caller's after the call has ended, for a body that is still being read. A listener for
 * each call would pile up on a signal that lasts. `AbortSignal.any` for each call leaks on Node: a few kB if the try
 * leaves a listener on its signal, and on Node 20 a little in any case.
 */
import { tryBehind } from "./signal.ts"
import { slot } from "../platform/slot.ts"
import { ON_WORKERS } from "../platform/workers.ts"

/** A signal keeps this many of its followers alive. Older ones last while something else, such as a `fetch`, has them. */
const KEPT = 100

/** Keeps a controller alive for as long as its signal is. */
const controllers = /* @__PURE__ */ slot<AbortSignal, AbortController>()

class Followers {
  private readonly recent: Array<AbortController> = []
  private older: Array<WeakRef<AbortController>> = []
  private pruneAt = KEPT

  add(controller: AbortController): void {
    if (this.recent.push(controller) <= KEPT || ON_WORKERS) return
    const oldest = this.recent.shift()!
    controllers.set(oldest.signal, oldest)
    if (this.older.push(new WeakRef(oldest)) < this.pruneAt) return
    this.older = this.older.filter((each) => each.deref() !== undefined)
    this.pruneAt = this.older.length * 1.5 + KEPT
  }

  abort(reason: unknown): void {
    const all = [...this.older.splice(0).map((each) => each.deref()), ...this.recent.splice(0)]
    for (const controller of all) controller?.abort(reason)
  }
}

const followers = /* @__PURE__ */ slot<AbortSignal, Followers>()

const abortFollowers = (source: AbortSignal | undefined): void => source && followers.get(source)?.abort(source.reason)

/** Node keeps a signal from `any` alive while it has a listener, so that is removed once its source has gone. */
let relays: FinalizationRegistry<() => void> | undefined

/** It is given only a weak reference, so that its closures cannot keep the source alive. */
const listenThrough = (relay: AbortSignal, source: WeakRef<AbortSignal>): (() => void) => {
  const listener = (): void => abortFollowers(source.deref())
  relay.addEventListener("abort", listener, { once: true })
  return () => relay.removeEventListener("abort", listener)
}

const call = (task: () => void): void => task()

const listen = (source: AbortSignal): void => {
  // A try's signal is our own, and on Workers any signal ends with its request. `any` refuses a polyfill's, or is missing.
  if (
    tryBehind(source) !== undefined ||
    ON_WORKERS ||
    !(source instanceof AbortSignal) ||
    typeof AbortSignal.any !== "function"
  )
    return source.addEventListener("abort", () => abortFollowers(source), { once: true })
  relays ??= new FinalizationRegistry(call)
  relays.register(source, listenThrough(AbortSignal.any([source]), new WeakRef(source)))
}

/** Aborts `controller` when `source` aborts, and leaves no listener on `source`. */
export const follow = (controller: AbortController, source: AbortSignal | undefined): void => {
  if (source === undefined) return
  if (source.aborted) return controller.abort(source.reason)
  let own = followers.get(source)
  if (own === undefined) {
    followers.set(source, (own = new Followers()))
    listen(source)
  }
  own.add(controller)
}
