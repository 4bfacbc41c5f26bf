import { Frame, type Stop } from "../../internal/call/frame.ts"
import type { Ledger } from "../../internal/call/ledger.ts"
import type { AnyExit, AnyFiber, Env } from "../../internal/platform/env.ts"
import { mailbox } from "../../internal/platform/workers.ts"
import { nowOf } from "../../internal/time/time.ts"
import { backgroundTimer } from "../../internal/time/timers.ts"

/** A caller that waits for a run. */
export interface Passenger {
  readonly fiber: AnyFiber
  /** Without an exit, the run is gone, and the caller starts again. */
  readonly answer: (exit: AnyExit | undefined) => void
}

/** What one caller brings to a shared run. */
export interface FlightTerms {
  readonly ledger?: Ledger | undefined
  /** The `totalTimeout` that was given at the call, and the spec's. */
  readonly totalTimeout?: number | false | undefined
  readonly usualTimeout?: number | undefined
  /** How long the run goes on if this caller is the last to leave. */
  readonly keepLoading?: number | undefined
}

/** One run, and the callers who wait for it. */
export class Flight {
  /** Those of the caller who started it. */
  readonly terms: FlightTerms
  readonly startedAt: number
  /** Set when its result is out of date before it has arrived. */
  superseded = false
  /** The version of the stored entry that it began from. */
  version = 0
  /** The runs that it is part of, such as a cache's. Its result is as old as theirs. */
  within: ReadonlyArray<Flight> = []
  readonly callers = new Set<Passenger>()
  /** It has no parent, so that no caller's deadline applies to the run. */
  readonly frame = new Frame(undefined)
  fiber: AnyFiber | undefined
  /** Why the latest caller left. A breaker inside the run can count a timeout. */
  leftFor: Stop | undefined
  /** While this is set, the run goes on without callers. */
  grace: { readonly until: number; readonly cancel: () => void } | undefined
  /** Set once it has been allowed to go on without callers. */
  isBackground = false
  private readonly post = mailbox()

  constructor(env: Env, terms: FlightTerms = {}) {
    this.terms = terms
    this.startedAt = nowOf(env)
  }

  /** Lets the run go on without callers until that time at least, and then calls `onEnd`. */
  prolong(env: Env, until: number, onEnd: () => void): void {
    if (until <= (this.grace?.until ?? -Infinity)) return
    this.endGrace()
    this.isBackground = true
    this.grace = { until, cancel: backgroundTimer(env, until - nowOf(env), onEnd) }
  }

  endGrace(): void {
    this.grace?.cancel()
    this.grace = undefined
  }

  /** Nobody is left to wait for a function, so this ends the wait of a cooperative timeout too. */
  stop(): void {
    this.post(() => this.frame.stop(this.fiber, { reason: undefined, ...this.leftFor, cooperative: false }))
  }
}
