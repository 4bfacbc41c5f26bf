/** The headers by which services tell each other of deadlines, priorities and retries. */
import { priorities, type Priority, rankOf } from "../internal/options/priority.ts"

export type HeaderReader = (name: string) => string | undefined

export const TIME_LEFT = "x-envoy-expected-rq-timeout-ms"
export const PRIORITY = "x-failsafe-priority"
export const SHOULD_RETRY = "x-should-retry"

export const forbidsRetry = (header: HeaderReader): boolean => header(SHOULD_RETRY)?.trim().toLowerCase() === "false"

/** Low is 1, and critical 4. */
export const priorityText = (priority: Priority | undefined): string => String(rankOf(priority) + 1)

export const priorityIn = (header: HeaderReader): Priority | undefined => {
  const text = header(PRIORITY)?.trim() ?? ""
  return /^[0-4]$/.test(text) ? priorities[Math.max(0, Number(text) - 1)] : undefined
}

/** A longer time is taken for a mistake. */
const LONGEST_MS = 86_400_000

const grpcUnits: Readonly<Record<string, number>> = { H: 3_600_000, M: 60_000, S: 1000, m: 1, u: 1e-3, n: 1e-6 }

/** The least time that any of Envoy's, Connect's and gRPC's headers leaves. Infinity if none names a valid one. */
export const timeLeftIn = (header: HeaderReader): number => {
  const millisIn = (name: string): number => Number(/^\d{1,10}$/.exec(header(name)?.trim() ?? "")?.[0])
  const [, amount, unit = ""] = /^(\d{1,8})([HMSmun])$/.exec(header("grpc-timeout")?.trim() ?? "") ?? []
  const times = [millisIn(TIME_LEFT), millisIn("connect-timeout-ms"), Number(amount) * grpcUnits[unit]!]
  return Math.min(...times.filter((millis) => millis <= LONGEST_MS))
}

/** Envoy reads 0 as no limit, so the least that is sent is 1. */
export const timeLeftText = (millis: number): string | null =>
  millis > LONGEST_MS ? null : String(Math.max(1, Math.floor(millis)))
