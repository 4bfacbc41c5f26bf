/** Which metrics there are, and which of them each stage has. */
import { reasons } from "../../internal/text/reasons.ts"

type Instrument = readonly [type: "counter" | "gauge" | "histogram", description: string, ...labels: Array<string>]

/** Each is named `resilience.<key>`, and has the label `policy` besides its own. Histograms are in seconds. */
export const instruments = {
  calls: ["counter", "Calls that have ended", "outcome"],
  "call.duration": ["histogram", "Seconds from the start of a call to its end"],
  attempts: ["counter", "Tries that were started on the dependency and have ended", "outcome"],
  "attempt.duration": ["histogram", "Seconds that a try took"],
  retries: ["counter", "Retries that were scheduled"],
  "retry.give_ups": ["counter", "Calls that were not retried any further", "reason"],
  "budget.denials": ["counter", "Retries and hedges that the budget refused", "stage"],
  timeouts: ["counter", "Timeouts that fired"],
  fallbacks: ["counter", "Outcomes that a fallback replaced"],
  hedges: ["counter", "Hedges that were started"],
  "hedge.wins": ["counter", "Calls that a hedge answered"],
  ejections: ["counter", "Keys or endpoints that were ejected", "reason"],
  rejections: ["counter", "Calls that a policy refused", "stage", "reason"],
  observed_rejections: ["counter", "Calls that a breaker in observe mode would have refused", "reason"],
  "wait.duration": ["histogram", "Seconds that a call waited in a queue", "stage"],
  "circuit.transitions": ["counter", "Changes of a circuit's state", "state"],
  "circuit.state": ["gauge", "Circuits that are in a state other than closed", "state"],
  "bulkhead.running": ["gauge", "Permits in use"],
  "bulkhead.queued": ["gauge", "Calls that wait for a permit"],
  "bulkhead.limit": ["gauge", "Permits in all"],
  "cache.reads": ["counter", "Cache lookups", "result"],
  "cache.refresh_failures": ["counter", "Background refreshes that failed"],
  "lease.losses": ["counter", "Leases that lapsed while their work ran", "stage"],
  "chaos.injections": ["counter", "Calls that chaos disturbed"],
  "store.errors": ["counter", "Store operations that failed", "stage", "reason"],
  "events.dropped": ["counter", "Events that a slow listener lost"]
} as const satisfies Record<string, Instrument>

export type Name = keyof typeof instruments

export const names = Object.keys(instruments) as ReadonlyArray<Name>

/** The upper bounds of the histograms' buckets, before the one that has no bound. */
export const boundaries = [0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60]

const suffixes = { counter: "_total", histogram: "_seconds", gauge: "" }

export const prometheusName = (name: Name): string =>
  `resilience_${name.replace(".", "_")}${suffixes[instruments[name][0]]}`

export type Labels = Readonly<Record<string, string>>

export const labelsOf = (name: Name, policy: string, values: ReadonlyArray<string>): Labels => ({
  policy,
  ...Object.fromEntries(instruments[name].slice(2).map((label, index) => [label, values[index]!]))
})

/** A metric's name, and the values of its own labels. */
export type SeriesId = readonly [Name, ...Array<string>]

const each = (name: Name, values: ReadonlyArray<string>, ...before: Array<string>): Array<SeriesId> =>
  values.map((value) => [name, ...before, value])

const outcomes = ["success", "failure", "timeout", "rejected", "interrupted"]

export const ofEveryPolicy = (): Array<SeriesId> => [
  ...each("calls", outcomes),
  ...each("attempts", outcomes),
  ["events.dropped"]
]

/** The series that exist from a stage's first use, so that `rate` and `increase` see their first event. */
export const ofStage = (stage: string, isShared: boolean): Array<SeriesId> => {
  const refusals = (all: ReadonlyArray<string>): Array<SeriesId> => each("rejections", all, stage)
  const own: Readonly<Record<string, ReadonlyArray<SeriesId>>> = {
    fallback: [["fallbacks"]],
    cache: [...each("cache.reads", ["hit", "miss", "stale", "stale-if-error"]), ["cache.refresh_failures"]],
    lock: [...refusals(reasons.LockError), ["lease.losses", stage]],
    totalTimeout: [["timeouts"]],
    retry: [
      ["retries"],
      ...each("retry.give_ups", ["exhausted", "deadline", "retry-after", "budget"]),
      ["budget.denials", stage]
    ],
    hedge: [["hedges"], ["hedge.wins"], ["budget.denials", stage]],
    balance: each("ejections", ["unanswered", "failing", "slow"]),
    throttle: refusals(reasons.ThrottledError),
    circuitBreaker: [
      ...refusals(reasons.CircuitOpenError),
      ...each("observed_rejections", reasons.CircuitOpenError),
      ...each("circuit.transitions", ["open", "half-open", "isolated", "closed"]),
      ...each("circuit.state", ["open", "half-open", "isolated"])
    ],
    bulkhead: [
      ...refusals(reasons.BulkheadFullError),
      ["bulkhead.running"],
      ["bulkhead.queued"],
      ["bulkhead.limit"],
      ...(isShared ? each("lease.losses", [stage]) : [])
    ],
    rateLimit: refusals(reasons.RateLimitError),
    timeout: [["timeouts"]],
    chaos: [["chaos.injections"]]
  }
  return [...(own[stage] ?? []), ...(isShared ? each("store.errors", reasons.StoreError, stage) : [])]
}
