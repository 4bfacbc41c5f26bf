import * as Effect from "effect/Effect"
import { MAX_NAMES } from "../internal/collections/keyTable.ts"
import { nowOf } from "../internal/time/time.ts"
import type { ResilienceEvent } from "./Event.ts"
import { fieldsOf } from "./fields.ts"
import { redactorIn, type Sink } from "./hub.ts"
import { sinkOf } from "./listener.ts"

/** One line of the log. `fields` has the policy's name, the event's own fields, and `suppressed` if lines were left out. */
export interface LogEntry {
  /** `"warn"` is for trouble. */
  readonly level: "info" | "warn"
  /** A fixed text for each kind of event. */
  readonly message: string
  /** Flat values, fit for a structured log. */
  readonly fields: Readonly<Record<string, string | number | boolean>>
}

/** How `TelemetryLayer` logs. */
export interface LogOptions {
  /** It gets each line. It is treated as a listener, so it may be slow or fail. Default: Effect's logger. */
  readonly logger?: ((entry: LogEntry) => unknown) | undefined
  /** `"decisions"` also logs retries, timeouts, rejections, fallbacks and hedges. Default: `"changes"`. */
  readonly include?: "changes" | "decisions" | undefined
}

export const OPERATED = "An operator changed a policy"

type Lines = Partial<Record<ResilienceEvent["_tag"], readonly [LogEntry["level"], string]>>

const changes: Lines = {
  CircuitOpened: ["warn", "Circuit opened"],
  CircuitHalfOpened: ["info", "Circuit half-opened"],
  CircuitClosed: ["info", "Circuit closed"],
  CircuitIsolated: ["warn", "Circuit isolated"],
  KeyEjected: ["warn", "Key ejected"],
  KeyRestored: ["info", "Key restored"],
  RateLimitPaused: ["warn", "Rate limiter paused"],
  StoreFailed: ["warn", "Store failed"],
  StoreRecovered: ["info", "Store recovered"],
  LeaseLost: ["warn", "Lease lost"],
  CacheRefreshFailed: ["warn", "Cache refresh failed"],
  Operated: ["warn", OPERATED],
  Reconfigured: ["info", "Policy reconfigured"]
}

const decisions: Lines = {
  ...changes,
  RetryScheduled: ["info", "Retry scheduled"],
  RetryGaveUp: ["warn", "Retry gave up"],
  BudgetDenied: ["warn", "Budget spent"],
  TimedOut: ["warn", "Timed out"],
  Rejected: ["warn", "Call rejected"],
  FallbackUsed: ["info", "Fallback used"],
  HedgeStarted: ["info", "Hedge started"],
  ChaosInjected: ["info", "Chaos injected"]
}

type Logged = ResilienceEvent & Pick<LogEntry, "fields">

/** For each policy and kind of event. */
const LINES_PER_PERIOD = 10
const PERIOD_MS = 10_000

export const logsSink = ({ include, logger }: LogOptions): Sink => {
  const lines = include === "decisions" ? decisions : changes
  const allowances = new Map<string, { until: number; used: number; suppressed: number }>()
  const writer = sinkOf((event) => {
    const [level, message] = lines[event._tag]!
    const { fields } = event as Logged
    if (logger !== undefined) return logger({ level, message, fields })
    return Effect.annotateLogs(level === "warn" ? Effect.logWarning(message) : Effect.logInfo(message), fields)
  }, true)
  return {
    isLog: true,
    receive: (event, env) => {
      if (lines[event._tag] === undefined) return
      const now = nowOf(env)
      const own = `${event._tag} ${event.name}`
      const key = allowances.has(own) || allowances.size < 10 * MAX_NAMES ? own : event._tag
      let allowance = allowances.get(key)
      if (allowance === undefined || now >= allowance.until) {
        allowances.set(key, (allowance = { until: now + PERIOD_MS, used: 0, suppressed: allowance?.suppressed ?? 0 }))
      }
      if (++allowance.used > LINES_PER_PERIOD) {
        allowance.suppressed++
        return
      }
      const { suppressed } = allowance
      allowance.suppressed = 0
      const fields = { event: event._tag, ...fieldsOf(event, redactorIn(env)), ...(suppressed > 0 && { suppressed }) }
      const logged: Logged = { ...event, fields }
      writer.receive(logged, env, undefined)
    }
  }
}
