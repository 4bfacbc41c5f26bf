import * as Effect from "effect/Effect"
import * as Result from "effect/Result"
import { invalid } from "../../internal/options/invalid.ts"
import * as O from "../../internal/options/options.ts"
import { onAbort } from "../../internal/call/signal.ts"
import { asPromise, isThenable } from "../../internal/call/thenable.ts"
import { attemptOf } from "../../Resilience/client/attempt.ts"
import type { ClientOptions } from "../../Resilience/client/runner.ts"
import { SHOULD_RETRY } from "../headers.ts"
import { Admission } from "./admission.ts"
import type { Stamp } from "./answers.ts"
import { type LimitControls, withControls } from "./controls.ts"
import { limitFields, type LimitSpec } from "./options.ts"
import { fieldsOf } from "./responses.ts"

/** `stamped` has the responses that this limiter has seen. One that is used again has its old items, which must go. */
const withHeaders = (response: Response, stamp: Stamp, stamped: WeakSet<object>): Response => {
  if (typeof response?.headers?.get !== "function") return response
  const isFresh = !stamped.has(response)
  const headers = stamp((name) => (isFresh ? response.headers.get(name) : undefined) ?? undefined, response.status)
  const add = (target: Response): Response => {
    for (const [name, value] of Object.entries(headers)) target.headers.set(name, value)
    return target
  }
  try {
    stamped.add(add(response))
    return response
  } catch {
    // The headers of a redirect or a fetched response cannot be changed. An upgrade cannot even be copied.
    return response.status >= 200 ? add(new Response(response.body, response)) : response
  }
}

/** The caller hears of its abort at once, though the call goes on while the handler keeps its permit. */
const untilAbort = <A>(pending: Promise<A>, signal: AbortSignal | undefined): Promise<A> =>
  new Promise((resolve, reject) => {
    if (signal?.aborted === true) reject(signal.reason)
    const unwatch = signal && onAbort(signal, () => reject(signal.reason))
    void pending.then(resolve, reject).then(unwatch)
  })

const handlerSpec = O.struct({ ...limitFields, address: O.callback<(...args: Array<unknown>) => string | undefined>() })

/**
 * Limits a `(Request) => Response` handler. The permit is held until the handler returns.
 * A Request does not know its sender, so a rate limit needs `key`, `address` or `trustProxy`.
 *
 * @example
 * limitHandler(handler, { rateLimit: { limit: 100, per: "1 min" }, key: (request) => userOf(request) })
 */
export const limitHandler = <Req extends Request, Rest extends Array<unknown>>(
  handler: (request: Req, ...rest: Rest) => Response | PromiseLike<Response>,
  spec: LimitSpec<NoInfer<Req>, Response> & {
    /** The address of the connection's other end, from the handler's arguments. */
    readonly address?: NoInfer<(request: Req, ...rest: Rest) => string | undefined> | undefined
  },
  options?: ClientOptions
): ((request: Req, ...rest: Rest) => Promise<Response>) & LimitControls => {
  O.callback().read(handler, "handler")
  const { address, ...given } = handlerSpec.read(spec, "")
  if (given.rateLimit && !(given.key ?? address ?? given.trustProxy))
    throw invalid("key", undefined, "key, address or trustProxy, to tell clients apart")
  const admission = new Admission(given)
  const marks = new WeakSet<Response>()
  return withControls(admission, options, (runner) => async (request: Req, ...rest: Rest) => {
    const visit = admission.visit(request, { signal: request.signal })
    const header = (name: string): string | undefined => request.headers.get(name) ?? undefined
    const incoming = { request, peer: address?.(request, ...rest), header, visit }
    // The handler may give the same Response to other requests, so our mark is taken off again.
    const marked = (response: Response): Response => {
      if (marks.delete(response)) response.headers.delete(SHOULD_RETRY)
      if (!admission.forbidsRetry(visit, response?.status) || response.headers.has(SHOULD_RETRY)) return response
      const result = withHeaders(response, () => ({ [SHOULD_RETRY]: "false" }), new WeakSet())
      marks.add(result)
      return result
    }
    const handle = (stamp: Stamp): Effect.Effect<Response, unknown> => {
      let pending: Promise<unknown> | undefined
      const answer = attemptOf(() => {
        const result = handler(request, ...rest)
        return isThenable(result) ? (pending = asPromise(result)) : result
      })
      return Effect.map(
        Effect.onInterrupt(answer, () => admission.linger((ended) => void Promise.resolve(pending).then(ended, ended))),
        (response) => marked(withHeaders(response as Response, stamp, admission.seen))
      )
    }
    const outcome = await untilAbort(runner.run(admission.admit(incoming, handle), request.signal), request.signal)
    if (Result.isSuccess(outcome)) return outcome.success as Response
    const { body, status } = outcome.failure
    return new Response(body || null, { headers: fieldsOf(outcome.failure), status })
  })
}
