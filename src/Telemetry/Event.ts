import type { Rejection, StoreError } from "../Errors.ts"
import type { OptionChange } from "./changes.ts"

/** How a call or an attempt ended. `"rejected"` means refused by one of our policies. */
export type Outcome = "success" | "failure" | "timeout" | "rejected" | "interrupted"

/** Why a circuit opened: the trip rule that was met, a failed probe, a manual `open`, another process or a snapshot. */
export type TripReason =
  | "consecutiveFailures"
  | "failureRate"
  | "failureCount"
  | "timeoutCount"
  | "slowCallRate"
  | "probeFailed"
  | "probeTimeout"
  | "manual"
  | "restored"

/** Why a key was ejected: its tries timed out or lost to hedges, failed, or took far longer than the other keys'. */
export type EjectionReason = "unanswered" | "failing" | "slow"

/** The stages that keep state between calls. */
export type StatefulStageName =
  | "circuitBreaker"
  | "bulkhead"
  | "rateLimit"
  | "throttle"
  | "lock"
  | "cache"
  | "singleFlight"

interface Ended {
  /** How it ended. */
  readonly outcome: Outcome
  /** How long it took. */
  readonly durationMs: number
  /** What it failed with. */
  readonly error?: unknown
}

interface StateCounts {
  /** How many of the policy's circuits are now in each state. */
  readonly circuits: { readonly open: number; readonly halfOpen: number; readonly isolated: number }
}

interface Payloads {
  CallEnded: Ended
  AttemptEnded: Ended & { readonly attempt: number }
  RetryScheduled: { readonly attempt: number; readonly delayMs: number; readonly error?: unknown }
  RetryGaveUp: {
    readonly attempts: number
    readonly reason: "exhausted" | "deadline" | "retry-after" | "budget"
    readonly error?: unknown
  }
  PollScheduled: { readonly attempt: number; readonly delayMs: number }
  BudgetDenied: { readonly stage: "retry" | "hedge" }
  TimedOut: { readonly timeoutMs: number }
  FallbackUsed: { readonly error?: unknown }
  HedgeStarted: { readonly attempt: number }
  HedgeWon: { readonly attempt: number }
  /** One of a call's `keys` now comes last, until a trial shows that it is well. */
  KeyEjected: { readonly reason: EjectionReason }
  KeyRestored: {}
  Rejected: {
    readonly stage: StatefulStageName
    readonly reason: Rejection["reason"]
    readonly retryAfterMs?: number | undefined
    /** False when a breaker in observe mode let the call through. */
    readonly enforced: boolean
  }
  Waited: { readonly stage: StatefulStageName; readonly waitedMs: number }
  CircuitOpened: StateCounts & { readonly reason: TripReason; readonly openForMs: number; readonly error?: unknown }
  CircuitHalfOpened: StateCounts
  /** Also when a circuit that was not closed is forgotten after five idle minutes. */
  CircuitClosed: StateCounts
  CircuitIsolated: StateCounts
  /** The counts are sums over the policy's keys. */
  BulkheadChanged: { readonly running: number; readonly queued: number; readonly limit: number }
  RateLimitPaused: { readonly pausedForMs: number }
  CacheRead: { readonly result: "hit" | "miss" | "stale" | "stale-if-error" }
  CacheRefreshFailed: { readonly error?: unknown }
  FlightJoined: {}
  LockAcquired: { readonly fencingToken: number }
  LockReleased: {}
  LeaseLost: { readonly stage: StatefulStageName }
  ChaosInjected: {}
  StoreFailed: { readonly stage: StatefulStageName; readonly error: StoreError }
  StoreRecovered: { readonly stage: StatefulStageName }
  /** An operator has made a change through `effect-resilience/admin`. */
  Operated: {
    readonly action: string
    readonly changes: ReadonlyArray<OptionChange>
    readonly openForMs?: number | undefined
    /** False if the store failed, so that the change holds in this process only. */
    readonly shared?: false | undefined
  }
  Reconfigured: { readonly changes: ReadonlyArray<OptionChange> }
}

/** Every decision of every policy. Later releases may add members, so give a `switch` over it a default. */
export type ResilienceEvent = {
  [Tag in keyof Payloads]: {
    readonly _tag: Tag
    /** The policy's name. */
    readonly name: string
    readonly key?: string | undefined
    /** The call's `data` option. Only listeners get it. */
    readonly data?: unknown
  } & Payloads[Tag]
}[keyof Payloads]
