/** What the checks have in common. */
import { inspect } from "node:util"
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

/** Whether the call may share its run with others. */
export const mayShare = (log: Log, { options, plan }: Call) =>
  !plan.stream && options.cacheKey !== undefined && (log.ever("cache") || log.ever("singleFlight"))

export const hasBackgroundLoads = (log: Log) =>
  ["staleWhileRevalidate", "softTimeout", "keepLoading"].some((option) => log.ever("cache", option))

export const isCooperative = (log: Log) => log.ever("timeout", "cooperative") || log.ever("totalTimeout", "cooperative")

export const tryBehind = (log: Log, outcome: any) => log.tries.find(({ id }) => id === outcome?.from)

export const show = (value: any) =>
  value instanceof Error ? `${value.name}(${value.message})` : inspect(value, { breakLength: Infinity, depth: 1 })
