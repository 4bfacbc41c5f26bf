/** What the checks have in common. */
import { inspect } from "node:util"
import type { ResilienceEvent } from "../../../src/index.ts"
import type { Call, Log, Try } from "../log.ts"
import type { Moment } from "../world.ts"

/** Yields a sentence for each time that its rule was broken. */
export type Check = (log: Log) => Iterable<string>

/** Absorbs the rounding of clocks, and the least time that a timer can take. */
const ROUNDING_MS = 0.01

export const NEVER: Moment = { at: Infinity, order: Infinity }

export const isBefore = (a: Moment | undefined, b: Moment | undefined) => (a ?? NEVER).order < (b ?? NEVER).order

/** Whether `moment` came later than the time `due`, by more than stalls can explain. */
export const isLate = (log: Log, moment: Moment | undefined, due: number) =>
  (moment ?? NEVER).at > due + log.stalledMs + ROUNDING_MS

export const isEarly = (moment: Moment, due: number) => moment.at < due - ROUNDING_MS

/** When the try ended or was given up. From then on it holds nothing. */
export const overAt = ({ aborted, end }: Try) => (isBefore(aborted, end) ? aborted! : (end ?? NEVER))

/** The tries that are told when they are given up. A wrapped function has only its caller's signal. */
export const toldTries = (log: Log) => log.tries.filter(({ call }) => !call.plan.wrapped)

/** The keys whose circuit, permits and quota the call may use. */
export const keysOf = ({ options }: Call): ReadonlyArray<string | undefined> => options.keys ?? [options.key]

export const mayShareKey = (a: Call, b: Call) => keysOf(a).some((key) => keysOf(b).includes(key))

/** Whether the call may share its run with others. */
export const mayShare = (log: Log, { options, plan }: Call) =>
  !plan.stream && options.cacheKey !== undefined && (log.ever("cache") || log.ever("singleFlight"))

/** A nested call gets a stale result at most this long before its deadline. */
export const LAST_MOMENT_MS = 25

/** Whether a call may get a stale result just before its deadline, while its load goes on until then. */
export const mayLeaveEarly = (log: Log) => log.ever("cache", "staleIfError") && log.calls.some(({ parent }) => parent)

export const hasBackgroundLoads = (log: Log) =>
  ["staleWhileRevalidate", "softTimeout", "keepLoading"].some((option) => log.ever("cache", option)) ||
  mayLeaveEarly(log)

export const limitOf = (log: Log, call: Call, stage: "timeout" | "totalTimeout"): number =>
  (call.options[stage] ?? log.steady(stage)?.duration) || Infinity

export const isCooperative = (log: Log) => log.ever("timeout", "cooperative") || log.ever("totalTimeout", "cooperative")

export const tryBehind = (log: Log, outcome: any) => log.tries.find(({ id }) => id === outcome?.from)

export const show = (value: any) =>
  value instanceof Error ? `${value.name}(${value.message})` : inspect(value, { breakLength: Infinity, depth: 1 })

/** The calls in one group count toward the same limit. */
export const groupOf = (isShared: boolean, replica: number, key: unknown) => JSON.stringify([isShared || replica, key])

/** The calls whose tries may answer this call. */
export const sourcesOf = (log: Log, call: Call) =>
  mayShare(log, call) ? log.calls.filter(({ options }) => options.cacheKey === call.options.cacheKey) : [call]

export const usesControl = (log: Log, prefix: string) =>
  log.actions.some(({ step }) => step.control?.name.startsWith(prefix))

export const isDisposed = (log: Log) => log.actions.some(({ step }) => step.dispose)

/** The events with this tag, each with its moment, its replica and its call. */
export const eventsOf = <Tag extends ResilienceEvent["_tag"]>(log: Log, tag: Tag) =>
  log.events.filter(({ event }) => event._tag === tag) as Array<
    Log["events"][number] & { event: Extract<ResilienceEvent, { _tag: Tag }> }
  >

/** The other calls that may have been inside the stack at the time `at`. A shared run outlasts the call that began it. */
export const othersAt = (log: Log, call: Call, at: number) =>
  log.calls.filter(
    (other) =>
      other !== call &&
      other.start.at <= at &&
      sourcesOf(log, other).some(({ end, start }) => start.at <= at && !isEarly(end ?? NEVER, at - log.stalledMs))
  )

const isInsideOtherClient = ({ parent, replica }: Call): boolean =>
  parent !== undefined && (parent.call.replica !== replica || isInsideOtherClient(parent.call))

/** The tries that report a cost in units from inside another client's call. In Effect, that client's limiter gets it too. */
export const outwardReports = (log: Log) =>
  typeof log.cost(1) === "object"
    ? log.tries.filter(({ call, work }) => work.reportCost !== undefined && isInsideOtherClient(call))
    : []
