/** What an HTTP client's spec has besides its stages. It is here so that configuration can hold it. */
import type { DurationInput } from "../../internal/options/duration.ts"
import * as O from "../../internal/options/options.ts"

export interface HttpOptions {
  /** Whether every request is safe to send twice, whatever its method. Default: only those whose method is. */
  readonly idempotent?: boolean | undefined
  /** Makes an origin's requests wait for the reset, once any of its responses says that a quota is spent. Default: false. */
  readonly followQuota?: boolean | undefined
  /** The origins that are sent each try's time left and priority, or a function that chooses URLs. Default: none. */
  readonly propagate?: ReadonlyArray<string> | ((url: URL) => boolean) | undefined
  /** Gives each request that is not idempotent an `Idempotency-Key`, so that it is repeated. The server must honour it. Default: false. */
  readonly idempotencyKey?: boolean | undefined
  /** Makes a 429 pause the origin's rate limiter for all callers, for its `Retry-After` or else a second. Default: false. */
  readonly pauseOn429?: boolean | undefined
  /** Statuses by which this server means that it did nothing. Any request that gets one is repeated, a POST too. Default: none. */
  readonly repeatOn?: ReadonlyArray<number> | undefined
  /** Makes a call last until its body ends, with no total timeout unless one is given. Default: false. */
  readonly streaming?: boolean | undefined
  /** With `streaming`, how long a body may be silent, or go unread at its start. Default: 1 minute. */
  readonly idleTimeout?: DurationInput | undefined
}

const origin = O.scalar(
  { _tag: "Text" },
  'an http or https origin with no path, such as "https://a.example.com"',
  (value) => {
    const url = typeof value === "string" && URL.canParse(value) ? new URL(value) : undefined
    return url && /^https?:\/\/[^*]+$/.test(url.origin) && url.href === `${url.origin}/` ? url.origin : undefined
  }
)

export const httpFields = {
  idempotent: O.boolean,
  followQuota: O.boolean,
  propagate: O.either((value) => typeof value === "function", O.predicate, O.list(origin)),
  idempotencyKey: O.boolean,
  pauseOn429: O.boolean,
  repeatOn: O.list(O.integer(400, 599)),
  streaming: O.boolean,
  idleTimeout: O.limit
}
