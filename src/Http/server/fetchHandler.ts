import * as Effect from "effect/Effect"
import * as Result from "effect/Result"
import { invalid } from "../../internal/invalid.ts"
import * as O from "../../internal/options.ts"
import { attemptOf } from "../../Resilience/client/attempt.ts"
import type { ClientOptions } from "../../Resilience/client/runner.ts"
import { Admission, limitFields, type LimitSpec } from "./admission.ts"
import { type LimitControls, withControls } from "./controls.ts"
import type { HeaderFields } from "./responses.ts"

const withHeaders = (response: Response, headers: HeaderFields): Response => {
  const add = (target: Response): Response => {
    for (const [name, value] of Object.entries(headers)) target.headers.set(name, value)
    return target
  }
  try {
    return add(response)
  } catch {
    // The headers of a redirect or a fetched response cannot be changed. An upgrade cannot even be copied.
    return response?.status >= 200 ? add(new Response(response.body, response)) : response
  }
}

const handlerSpec = O.struct({ ...limitFields, address: O.callback<(...args: Array<unknown>) => string | undefined>() })

/**
 * Limits a `(Request) => Response` handler. The permit is held until the handler returns, or the request's signal aborts.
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
  return withControls(admission, options, (runner) => async (request: Req, ...rest: Rest) => {
    const incoming = {
      request,
      peer: address?.(request, ...rest),
      forwardedFor: request.headers.get("x-forwarded-for") ?? undefined
    }
    const outcome = await runner.run(
      admission.admit(incoming, (headers) =>
        Effect.map(
          attemptOf(() => handler(request, ...rest)),
          (response) => withHeaders(response, headers)
        )
      ),
      request.signal
    )
    return Result.isSuccess(outcome)
      ? (outcome.success as Response)
      : new Response(outcome.failure.body, outcome.failure)
  })
}
