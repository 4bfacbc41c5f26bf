import * as Effect from "effect/Effect"
import * as Result from "effect/Result"
import type { Rejection } from "../../Errors.ts"
import { invalid } from "../../internal/invalid.ts"
import * as O from "../../internal/options.ts"
import { isRejection } from "../../internal/outcome.ts"
import { type Priority, priority } from "../../internal/priority.ts"
import type { AnyEffect } from "../../Resilience/policy.ts"
import { specFields } from "../../Resilience/spec/options.ts"
import { Stack } from "../../Resilience/spec/stack.ts"
import type { Spec } from "../../Resilience/spec/types.ts"
import { bulkheadStage } from "../../Resilience/stages/bulkhead.ts"
import { rateLimitStage } from "../../Resilience/stages/rateLimit.ts"
import type { QuotaReply } from "../../Store/index.ts"
import { hubOf } from "../../Telemetry/hub.ts"
import { observe } from "../../Telemetry/observe.ts"
import { clientKey } from "./address.ts"
import { type HeaderFields, quotaHeaders, type Refusal, refusalOf } from "./responses.ts"

/** Limits on incoming requests. The rate limit is for each client and comes first; the bulkhead is for all together. */
export interface LimitSpec<Request, Response> extends Pick<Spec<Response>, "name" | "rateLimit" | "bulkhead"> {
  /** Which client this is. Default, and where it gives undefined: the address. */
  readonly key?: ((request: Request) => string | undefined) | undefined
  readonly cost?: ((request: Request) => number) | undefined
  readonly priority?: ((request: Request) => Priority) | undefined
  /** How many proxies of your own stand in front. Only then is `X-Forwarded-For` read. Default: 0. */
  readonly trustProxy?: number | undefined
}

const ofRequest = O.callback<(request: unknown) => unknown>()

export const limitFields = {
  name: O.text,
  rateLimit: specFields.rateLimit,
  bulkhead: specFields.bulkhead,
  key: ofRequest,
  cost: ofRequest,
  priority: ofRequest,
  trustProxy: O.integer(0, 100)
}

export interface Incoming {
  readonly request: unknown
  readonly peer: string | undefined
  readonly forwardedFor: string | undefined
}

const cost = O.amount(0)

/** Decides on incoming requests, for all three kinds of server. */
export class Admission {
  readonly stack: Stack
  private readonly given: O.Given<typeof limitFields>

  constructor(given: O.Given<typeof limitFields>) {
    const { bulkhead = false, name = "server", rateLimit = false } = given
    if (!bulkhead && !rateLimit) throw invalid("rateLimit", undefined, "a rateLimit, a bulkhead or both")
    this.given = given
    this.stack = new Stack({ name, rateLimit, bulkhead })
  }

  /** Runs `handler` with the headers to add, unless the request is refused. The handler's own errors pass through. */
  admit(
    { forwardedFor, peer, request }: Incoming,
    handler: (headers: HeaderFields) => AnyEffect
  ): Effect.Effect<Result.Result<unknown, Refusal>, unknown, unknown> {
    const { given, stack } = this
    const limiter = stack.engine(rateLimitStage)
    const permits = stack.engine(bulkheadStage)
    const optionsOf = (stage: "rateLimit" | "bulkhead"): object => stack.spec[stage] as object
    let headers: HeaderFields = {}
    let admitted = false

    const handled = Effect.suspend(() => {
      admitted = true
      return handler(headers)
    })
    const shed = Effect.withFiber((fiber) =>
      permits === undefined
        ? handled
        : permits.protect(
            handled,
            {
              ...optionsOf("bulkhead"),
              ...(given.priority && { priority: priority.read(given.priority(request), "priority") })
            },
            fiber
          )
    )
    const limited = Effect.withFiber((fiber) => {
      if (limiter === undefined) return shed
      const chosen = given.key?.(request) ?? undefined
      // A key that is taken from a header could otherwise name another client's address.
      const key =
        chosen === undefined
          ? `@${clientKey(peer, forwardedFor, given.trustProxy ?? 0)}`
          : O.text.read(chosen, "key").replace(/^[@\\]/, "\\$&")
      const onReply = (reply: QuotaReply): void =>
        void (headers = quotaHeaders(stack.name, limiter.settings.limits, reply))
      return limiter.protect(
        shed,
        {
          ...optionsOf("rateLimit"),
          key,
          onReply,
          ...(given.cost && { cost: cost.read(given.cost(request), "cost") })
        },
        fiber
      )
    })
    const observed = Effect.withFiber((fiber) => {
      const hub = hubOf(fiber)
      return hub === undefined
        ? limited
        : observe(() => limited, fiber, hub, { name: stack.name, source: stack }, undefined)
    })
    return Effect.matchEffect(observed, {
      onSuccess: (response) => Effect.succeed(Result.succeed(response)),
      onFailure: (error) =>
        admitted || !isRejection(error)
          ? Effect.fail(error)
          : Effect.succeed(Result.fail(refusalOf(error as Rejection, headers)))
    })
  }
}
