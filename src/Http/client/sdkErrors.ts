/** The preset's rules, for the responses and errors of other HTTP clients and SDKs. */
import { isRejection, isTimeout } from "../../internal/call/outcome.ts"
import { retryAfterOf as ownWaitOf } from "../../internal/options/duration.ts"
import { causesOf, type Loose, loose } from "../../internal/text/causes.ts"
import { isFinalRejection } from "../../Resilience/stages/retry/rules.ts"
import { forbidsRetry, type HeaderReader } from "../headers.ts"
import { isTransientStatus } from "./rules.ts"
import { isNetworkError } from "./transportErrors.ts"
import { waitAskedBy } from "./waits.ts"

const readerOf =
  (headers: Loose): HeaderReader =>
  (name) => {
    const value: unknown =
      typeof headers.get === "function"
        ? headers.get(name)
        : Object.entries(headers).find(([own]) => own.toLowerCase() === name)?.[1]
    const first: unknown = Array.isArray(value) ? value[0] : value
    return typeof first === "string" || typeof first === "number" ? String(first) : undefined
  }

/** The response that a value is, or holds: as `response` in axios, ky, got, Octokit and Effect, and `$response` in the AWS SDK. */
const answerIn = (value: Loose): { readonly status: number; readonly header: HeaderReader } | undefined => {
  for (const { $metadata, headers, status, statusCode } of [loose(value.response), loose(value.$response), value]) {
    const found = [status, statusCode, loose($metadata).httpStatusCode].find((code) => typeof code === "number")
    if (found !== undefined && found >= 100) return { status: found, header: readerOf(loose(headers)) }
  }
  return undefined
}

/** AWS throttles with a 400 or a 403 too. */
const AWS_THROTTLE =
  /Throttl|^(?:TooManyRequests|ProvisionedThroughputExceeded|RequestLimitExceeded|BandwidthLimitExceeded|SlowDown|RequestTimeout|PriorRequestNotComplete|TransactionInProgress)/
/** The classes of OpenAI and Anthropic, whose timeouts have no code and no cause. */
const SDK_TIMEOUT = /APIConnectionTimeoutError/
/** What OpenAI and Anthropic send inside a stream that began with a 200. */
const STREAM_ERROR = /^(?:overloaded_error|api_error|rate_limit_error|server_error)$/

/** Undefined if only the value's cause can tell. */
const verdictOn = (value: Loose): boolean | undefined => {
  const { $metadata, $retryable, code, constructor, error, name } = value
  if (isRejection(value)) return !isFinalRejection(value)
  if (name === "AbortError" || code === "ERR_CANCELED" || code === "ERR_ABORTED") return false
  if ($metadata !== undefined && ($retryable !== undefined || AWS_THROTTLE.test(String(name)))) return true
  const answer = answerIn(value)
  // Octokit gives any failure to connect the status 500, and no response.
  const isInvented = name === "HttpError" && value.response === undefined && value.cause !== undefined
  if (answer !== undefined && answer.status >= 400 && !isInvented)
    return isTransientStatus(answer.status) && !forbidsRetry(answer.header)
  if (isTimeout(value as unknown) || SDK_TIMEOUT.test(constructor?.name ?? "")) return true
  // axios has words of its own for a body that was cut, and for a browser's network error.
  if (value.message === "stream has been aborted" || (code === "ERR_NETWORK" && value.cause === undefined)) return true
  const types = value instanceof Error ? [loose(error).type, loose(loose(error).error).type] : []
  return isNetworkError(value) || types.some((type) => STREAM_ERROR.test(String(type))) || undefined
}

/**
 * Whether another try may succeed: after a network error, a timeout, 408, 429 or most 5xx, unless the server has said
 * `x-should-retry: false`. It reads a response, or an SDK's error and its causes.
 *
 * @example
 * Resilience.toPromise({ retry: { when: isTransient, retryAfter: retryAfterOf }, circuitBreaker: { when: isTransient } })
 */
export const isTransient = (outcome: unknown): boolean =>
  causesOf(outcome)
    .map(verdictOn)
    .find((verdict) => verdict !== undefined) ?? false

/** The milliseconds that a response, or an SDK's error, asks its caller to wait. Undefined if it names no time. */
export const retryAfterOf = (outcome: unknown): number | undefined => {
  for (const value of causesOf(outcome)) {
    if (isRejection(value)) return ownWaitOf(value)
    const answer = answerIn(value)
    const wait = answer && answer.status >= 400 ? waitAskedBy(answer.status, answer.header, Date.now()) : undefined
    if (wait !== undefined) return wait
  }
  return undefined
}
