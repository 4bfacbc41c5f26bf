import * as Effect from "effect/Effect"
import * as Schedule from "effect/Schedule"
import { Ledger } from "../../../internal/call/ledger.ts"
import { DEFAULT_MAX_RETRY_AFTER } from "../../../internal/options/duration.ts"
import * as O from "../../../internal/options/options.ts"
import type { RetryError } from "../../../internal/text/retryError.ts"
import { DEFAULT_NAME } from "../../../Layer/target.ts"
import { backoffOrPart, defaultCurve, wholeBackoff } from "../../../Schedule/curves.ts"
import { hubOf } from "../../../Telemetry/hub.ts"
import { observe } from "../../../Telemetry/observe.ts"
import { combinator, type PolicyFor, type PolicyInput } from "../../policy.ts"
import { optionsIn, stage } from "../stage.ts"
import { stateByName } from "../stageState.ts"
import { Retrier } from "./engine.ts"
import { retryFields, type RetryOptions, type RetrySettings } from "./options.ts"
import { retriesOf } from "./rules.ts"

export const retryStage = /* @__PURE__ */ stage({
  name: "retry",
  wraps: "call",
  options: O.orBoolean(O.struct({ ...retryFields, backoff: backoffOrPart })),
  callOptions: {},
  build: (given, { name, path, refusedFor, state }) => {
    const { backoff: written, ...rest } = optionsIn(given)
    const settings: RetrySettings = {
      ...rest,
      ...(written && { backoff: wholeBackoff(written, O.at(path, "backoff"), defaultCurve) })
    }
    const { backoff = defaultCurve, maxRetryAfter = DEFAULT_MAX_RETRY_AFTER, whenResult } = settings
    const retrier = new Retrier(name, settings, state, { refusedFor })
    return {
      options: { ...settings, retries: retriesOf(settings), backoff, maxRetryAfter },
      whenResult,
      run: (self, call, fiber) => retrier.run(self, call, fiber)
    }
  }
})

/** A `RetryError` whose attempts failed with `E`. */
export type RetryErrorOf<E> = Omit<RetryError, "errors"> & { readonly errors: ReadonlyArray<E> } & RetryError

type Collecting<A, E> = RetryOptions<A, E> & { readonly collectErrors: true }
type Plain<A, E> = RetryOptions<A, E> & { readonly collectErrors?: false | undefined }

const options = O.struct({ name: O.text, ...retryFields })

/**
 * Tries again after a typed error, or after a result that `whenResult` chooses. When it gives up, the caller gets the
 * last error or result. Without `when`, it stops at an open circuit, a full bulkhead and a throttle. A Schedule in place of
 * the options is the `backoff`.
 *
 * @example
 * fetchUser(id).pipe(Resilience.retry({ retries: 5, when: (error) => error._tag === "Unavailable" }))
 */
export const retry: {
  <OnA = unknown, OnE = unknown>(
    options?: Plain<OnA, OnE> | Schedule.Schedule<unknown, OnE>
  ): PolicyFor<never, never, OnA, OnE>
  <OnA = unknown, OnE = unknown>(
    options: Collecting<OnA, OnE>
  ): <A extends OnA, E extends OnE, R>(self: PolicyInput<A, E, R, OnA, OnE>) => Effect.Effect<A, RetryErrorOf<E>, R>
  <A, E, R>(
    self: Effect.Effect<A, E, R>,
    options?: Plain<NoInfer<A>, NoInfer<E>> | Schedule.Schedule<unknown, NoInfer<E>>
  ): Effect.Effect<A, E, R>
  <A, E, R>(
    self: Effect.Effect<A, E, R>,
    options: Collecting<NoInfer<A>, NoInfer<E>>
  ): Effect.Effect<A, RetryErrorOf<E>, R>
} = combinator((input: unknown) => {
  const given = options.read(Schedule.isSchedule(input) ? { backoff: input } : (input ?? {}), "retry")
  const name = given.name ?? DEFAULT_NAME
  const observed = { name, whenResult: given.whenResult }
  const measured = { name, parts: [{ stage: "retry" }] }
  const retrier = new Retrier(name, given, stateByName(name), { observed })
  return (self, call) =>
    Effect.withFiber((fiber) => {
      const hub = hubOf(fiber)
      if (hub === undefined) return retrier.run(self, call, fiber)
      hub.track(fiber, measured)
      const noted = given.whenResult === undefined ? call : { ...call, ledger: new Ledger([]) }
      const tries = Effect.withFiber((current) => retrier.run(self, noted, current, hub))
      return observe(tries, fiber, hub, observed, noted)
    })
})
