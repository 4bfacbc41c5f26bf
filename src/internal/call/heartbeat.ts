/**
 * On Workers, a request that ends or is cancelled takes its timers and I/O with it, and its calls stop where they are,
 * with no finalizer run. So whatever holds shared state there keeps a heartbeat, and other requests clean up after one
 * that has stopped. The heartbeat is also the timer without which Workers cancel a waiting request as hung.
 */
import * as Effect from "effect/Effect"
import { liveNow } from "../time/liveTime.ts"
import type { Cancellable } from "../time/timers.ts"
import { ON_WORKERS } from "../platform/workers.ts"

const BEAT_MS = 500
const OVERDUE_MS = 1500
/** After a stall every beat is overdue. A live one gets this long, once the isolate runs again, to show it. */
const GRACE_MS = 50

/** From the one that beat longest ago. */
const heartbeats = new Set<Heartbeat>()

class Heartbeat implements Cancellable {
  beatAt = 0
  suspectedAt: number | undefined
  readonly onStopped: () => void
  private handle: ReturnType<typeof setTimeout> | undefined

  constructor(onStopped: () => void) {
    this.onStopped = onStopped
  }

  beat(): void {
    this.handle = setTimeout(() => {
      if (!heartbeats.delete(this)) return
      this.beat()
      cleanUp()
    }, BEAT_MS)
    this.beatAt = liveNow()
    this.suspectedAt = undefined
    heartbeats.add(this)
  }

  cancel(): void {
    if (heartbeats.delete(this)) clearTimeout(this.handle)
  }
}

/** Cleans up after the heartbeats that have stopped. Gives the time until that is known of those in doubt. */
export const cleanUp = (): number => {
  const now = liveNow()
  const stopped: Array<Heartbeat> = []
  let doubt = 0
  for (const heartbeat of heartbeats) {
    if (now - heartbeat.beatAt < OVERDUE_MS) break
    const left = (heartbeat.suspectedAt ??= now) + GRACE_MS - now
    if (left > 0) doubt = Math.max(doubt, left)
    else stopped.push(heartbeat)
  }
  for (const heartbeat of stopped) if (heartbeats.delete(heartbeat)) heartbeat.onStopped()
  return doubt
}

/** Has another request call `onStopped` if this one ends before the result is cancelled. It must not throw. */
export const ifRequestEnds = (onStopped: () => void): Cancellable | undefined => {
  if (!ON_WORKERS) return undefined
  const heartbeat = new Heartbeat(onStopped)
  try {
    heartbeat.beat()
    return heartbeat
  } catch {
    // At module scope there are no timers, and no request that could end.
    return undefined
  }
}

/** Frees what ended requests still hold. Undefined unless that takes a moment. */
export const reclaim = (): Effect.Effect<void> | undefined => {
  const doubt = ON_WORKERS ? cleanUp() : 0
  if (doubt === 0) return undefined
  return Effect.callback((resume) => {
    const handle = setTimeout(() => {
      cleanUp()
      resume(Effect.void)
    }, Math.ceil(doubt))
    return Effect.sync(() => clearTimeout(handle))
  })
}
