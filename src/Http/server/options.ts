import type { DurationInput } from "../../internal/options/duration.ts"
import * as O from "../../internal/options/options.ts"
import type { Priority } from "../../internal/options/priority.ts"
import type { CallCost } from "../../Layer/RateLimiter/options.ts"
import { specFields } from "../../Resilience/spec/options.ts"
import type { Spec } from "../../Resilience/spec/types.ts"
import type { FieldStyle } from "./quotaFields.ts"
import type { Refusal } from "./responses.ts"

type OfRequest<Request, T> = ((request: Request) => T | PromiseLike<T>) | undefined

/** Limits on incoming requests. The rate limit is for each client and comes first; the bulkhead is for all together. */
export interface LimitSpec<Request, Response> extends Pick<Spec<Response>, "name" | "rateLimit" | "bulkhead"> {
  /** The quota of each client. Default: off. */
  readonly rateLimit?: Spec<Response>["rateLimit"]
  /** Limits the requests under way, for all clients together. Default: off. */
  readonly bulkhead?: Spec<Response>["bulkhead"]
  /** Which client this is. Default, and where it gives undefined or null: the address. */
  readonly key?: OfRequest<Request, string | ReadonlyArray<string> | number | bigint | null | undefined>
  /** What the request spends of its client's quota. Default: 1. */
  readonly cost?: OfRequest<Request, CallCost>
  /** Higher priorities are shed last. Default, and where it gives undefined: what a trusted caller says, or else `"normal"`. */
  readonly priority?: OfRequest<Request, Priority | undefined>
  /** The request's deadline, queueing included. At its end the signal aborts, and an unanswered request gets 504. Default: none. */
  readonly timeout?: DurationInput | false | undefined
  /** The callers whose deadline and priority are read: `true` for all, or a function of the request. Default: none. */
  readonly trust?: boolean | OfRequest<Request, boolean>
  /** Whose request this is. A full bulkhead is shared fairly among tenants. Default: none. */
  readonly tenant?: OfRequest<Request, string | ReadonlyArray<string> | number | bigint | null | undefined>
  /** Requests to leave alone, such as health checks. Default: none. */
  readonly skip?: OfRequest<Request, boolean>
  /** A refusal's body: text, an object to send as JSON, or a function that gives either of them or a `Response`. Default: the status's name, as text. */
  readonly refuse?:
    | string
    | Readonly<Record<string, unknown>>
    | ((refusal: Refusal, request: Request) => unknown)
    | undefined
  /** Which rate limit fields to send. `"legacy"` is `X-RateLimit-*`. Default, and `true`: `"draft-10"`. */
  readonly headers?: FieldStyle | boolean | undefined
  /** Sheds requests that a busy event loop holds up for longer. Default: 1 s with an adaptive bulkhead, and otherwise off. */
  readonly maxEventLoopDelay?: DurationInput | false | undefined
  /** How long a handler may keep its permit after its client has left. Default: 10 s. */
  readonly abandonAfter?: DurationInput | undefined
  /** How many proxies of your own stand in front. Only then is `X-Forwarded-For` read. Default: the address that the framework gives, such as Express's `request.ip`, or else 0. */
  readonly trustProxy?: number | undefined
}

const ofRequest = O.callback<(request: unknown) => unknown>()

const off = O.scalar({ _tag: "Boolean" }, "a duration above zero, or false", (value) =>
  value === false ? value : undefined
)

const limitOrOff = O.either((value) => typeof value === "boolean", off, O.limit)

export const limitFields = {
  name: O.text,
  rateLimit: specFields.rateLimit,
  bulkhead: specFields.bulkhead,
  key: ofRequest,
  cost: ofRequest,
  priority: ofRequest,
  timeout: limitOrOff,
  trust: O.either((value) => typeof value === "function", ofRequest, O.boolean),
  tenant: ofRequest,
  skip: ofRequest,
  refuse: O.code<unknown>(
    "text, a plain object or a function",
    (value) => typeof value === "string" || typeof value === "function" || O.isRecord(value)
  ),
  headers: O.orBoolean(O.choice("draft-10", "legacy", "both")),
  maxEventLoopDelay: limitOrOff,
  abandonAfter: O.delay,
  trustProxy: O.integer(0, 100)
}

export type ServerSettings = O.Given<typeof limitFields>
