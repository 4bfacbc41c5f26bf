/** The one URL: the page, the report and the actions. */
import * as Effect from "effect/Effect"
import type { CircuitOpenError, StoreError } from "../Errors.ts"
import type { HeaderReader } from "../Http/headers.ts"
import { toEffect } from "../internal/call/thenable.ts"
import { isInvalid } from "../internal/options/invalid.ts"
import * as O from "../internal/options/options.ts"
import { isError } from "../internal/text/errorClasses.ts"
import { uniqueId } from "../internal/time/random.ts"
import { perform } from "./actions.ts"
import { isFromElsewhere, LARGEST_BODY, securityHeaders } from "./guards.ts"
import { page } from "./page/html.ts"
import { reportOf } from "./report.ts"
import { sourcesOf } from "./sources.ts"

/** Only `true` allows. A `Response`, such as a 401 that asks for a password, is sent in place of the 403. */
export type Verdict = boolean | Response

/** The options of `adminHandler` and `adminMiddleware`. */
export interface AdminOptions<Request> {
  /** Asked for every request. `"read"` is for the page and the report, and `"change"` for an action. Required. */
  readonly authorize: (
    request: Request,
    access: "read" | "change"
  ) => Verdict | PromiseLike<Verdict> | Effect.Effect<Verdict, unknown>
}

/** A request, in any framework. */
export interface Incoming {
  /** What `authorize` is given. */
  readonly request: unknown
  readonly method: string
  readonly url: URL | undefined
  readonly header: HeaderReader
  /** Undefined if the body is too large. */
  text(): Promise<string | undefined>
}

const adminOptions = O.struct({ authorize: O.callback<AdminOptions<unknown>["authorize"]>() })

const answer = (status: number, type: string, body: string, headers: Record<string, string>): Response =>
  new Response(body, { status, headers: { ...headers, "content-type": `${type}; charset=utf-8` } })

const json = (status: number, body: unknown, headers?: Record<string, string>): Response =>
  answer(status, "application/json", JSON.stringify(body), { ...securityHeaders(), ...headers })

const refusal = (status: number, error: string, headers?: Record<string, string>): Response =>
  json(status, { error }, headers)

const failure = (error: unknown): Response => {
  if (isInvalid(error)) return refusal(400, error.message)
  if (isError<CircuitOpenError>("CircuitOpenError", error))
    return refusal(409, "The policy has no room for another key")
  if (isError<StoreError>("StoreError", error))
    return refusal(503, "The store has failed, so the change holds in this process only")
  return crash(error)
}

const crash = (error: unknown): Response => {
  Effect.runFork(Effect.logError("An effect-resilience operator's request failed", error))
  return refusal(500, "The request failed. The app's log has the cause")
}

const parsed = (text: string): { readonly body: unknown } | undefined => {
  try {
    return { body: JSON.parse(text) }
  } catch {
    return undefined
  }
}

export const endpointOf = (policies: unknown, options: unknown): ((incoming: Incoming) => Promise<Response>) => {
  const given = adminOptions.read(options ?? {}, "options")
  const authorize = O.required(
    given.authorize,
    "options.authorize",
    "a function that says who may read, and who may change"
  )
  const sources = sourcesOf(policies)

  const read = async ({ header }: Incoming): Promise<Response> => {
    if (header("accept")?.includes("text/html") !== true)
      return json(200, await reportOf(sources, header("x-resilience-page") !== undefined))
    const nonce = uniqueId()
    return answer(200, "text/html", page(nonce), securityHeaders(nonce))
  }

  const change = async (incoming: Incoming): Promise<Response> => {
    if (!/^application\/json\s*(?:;|$)/i.test(incoming.header("content-type") ?? ""))
      return refusal(415, "Send application/json")
    const text = await incoming.text()
    if (text === undefined) return refusal(413, `The body may have ${LARGEST_BODY} bytes at most`)
    const command = parsed(text)
    if (command === undefined) return refusal(400, "The body is not JSON")
    return perform(sources, command.body).then((changes) => json(200, { changes }), failure)
  }

  const respond = async (incoming: Incoming): Promise<Response> => {
    const { header, method, request, url } = incoming
    const isChange = method === "POST"
    if (!isChange && method !== "GET" && method !== "HEAD")
      return refusal(405, "Use GET or POST", { allow: "GET, HEAD, POST" })
    if (isChange && isFromElsewhere(header, url)) return refusal(403, "Another site may not make a change")
    const verdict = await Effect.runPromise(toEffect(authorize(request, isChange ? "change" : "read")))
    if (verdict instanceof Response) return verdict
    if (verdict !== true) return refusal(403, `You may not ${isChange ? "change" : "read"} these policies`)
    return isChange ? change(incoming) : read(incoming)
  }
  return (incoming) => respond(incoming).catch(crash)
}
