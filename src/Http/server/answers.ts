import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import { reporter } from "../../internal/call/report.ts"
import { toEffect } from "../../internal/call/thenable.ts"
import type { Env } from "../../internal/platform/env.ts"
import { wallOf } from "../../internal/time/time.ts"
import type { ServerSettings } from "./options.ts"
import { agreed, type FieldReader, type HeaderFields, quotaFields, type QuotaItem } from "./quotaFields.ts"
import { type Refusal, refusalOf, withContent } from "./responses.ts"

/** Gives the fields to set on a response that has `existing`. */
export type Stamp = (existing: FieldReader, status?: number) => HeaderFields

/** For each request, the seconds until the quotas that it has emptied have more. A limiter further in must know. */
const emptied = new WeakMap<object, number>()

const emptyFor = (request: unknown, items: ReadonlyArray<QuotaItem>): number =>
  Math.max(emptied.get(request as object) ?? 0, ...items.map(({ remaining, reset }) => (remaining === 0 ? reset : 0)))

/** Tells clients of their quota, on the responses of a handler and on refusals. */
export class Answers {
  private readonly given: Pick<ServerSettings, "headers" | "refuse">
  private readonly report = reporter("A server's refuse option failed")

  constructor(given: Answers["given"]) {
    this.given = given
  }

  /** For a request that is let in, and that leaves its quotas as `items` say. */
  stampFor(request: unknown, items: ReadonlyArray<QuotaItem>, env: Env): Stamp {
    if (items.some(({ remaining }) => remaining === 0)) emptied.set(request as object, emptyFor(request, items))
    return (existing, status) => this.stamp(items, existing, status, env)
  }

  private stamp(
    items: ReadonlyArray<QuotaItem>,
    existing: FieldReader,
    status: number | undefined,
    env: Env
  ): HeaderFields {
    const { headers = true } = this.given
    const fields = quotaFields(items, headers === true ? "draft-10" : headers, existing, wallOf(env))
    // The refusal of a limiter further in must agree with our items too.
    const retryAfter = status === 429 || status === 503 ? existing("retry-after") : undefined
    if (fields.RateLimit === undefined || !/^\d{1,15}$/.test(retryAfter ?? "")) return fields
    return { ...fields, ...agreed(Number(retryAfter), fields.RateLimit) }
  }

  refusal(
    error: Refusal["error"],
    items: ReadonlyArray<QuotaItem>,
    incoming: { readonly request: unknown; readonly existing?: FieldReader | undefined }
  ): Effect.Effect<Refusal> {
    return Effect.withFiber((fiber) => {
      const { existing = () => undefined, request } = incoming
      const { refuse } = this.given
      const fields = this.stamp(items, existing, undefined, fiber)
      const plain = refusalOf(error, fields, fields.RateLimit ?? existing("ratelimit"), emptyFor(request, items))
      if (refuse === undefined) return Effect.succeed(plain)
      return Effect.suspend(() => toEffect(typeof refuse === "function" ? refuse(plain, request) : refuse)).pipe(
        Effect.flatMap((content) => toEffect(withContent(plain, content)) as Effect.Effect<Refusal>),
        Effect.catchCause((cause) => Effect.sync(() => (this.report(fiber, Cause.squash(cause)), plain)))
      )
    })
  }
}
