/** The headers by which services tell each other of deadlines, priorities and retries. */

export type HeaderReader = (name: string) => string | undefined

export const TIME_LEFT = "x-envoy-expected-rq-timeout-ms"
export const PRIORITY = "x-failsafe-priority"
export const SHOULD_RETRY = "x-should-retry"

export const forbidsRetry = (header: HeaderReader): boolean => header(SHOULD_RETRY)?.trim().toLowerCase() === "false"
