import type { NodeRequest } from "../Http/server/nodeMiddleware.ts"
import { type AdminOptions, endpointOf } from "./endpoint.ts"
import { boundedText, LARGEST_BODY } from "./guards.ts"

export type { AdminOptions }

/**
 * What the page shows: clients, fetches, server limits, `namedClients` and standard policies. For an Effect program's
 * layers, give its `Context` or its `ManagedRuntime`.
 */
export type AdminPolicies = ReadonlyArray<object>

/**
 * The operator's page, the merged health report and the controls, at any one URL.
 *
 * @example
 * const admin = adminHandler([users, payments], { authorize: (request) => isOnCall(request) })
 */
export const adminHandler = (
  policies: AdminPolicies,
  options: AdminOptions<Request>
): ((request: Request) => Promise<Response>) => {
  const respond = endpointOf(policies, options)
  return (request) =>
    respond({
      request,
      method: request.method,
      url: new URL(request.url),
      header: (name) => request.headers.get(name) ?? undefined,
      text: async () => {
        const reader = request.body?.getReader()
        if (reader === undefined) return ""
        return boundedText(() => reader.read() as Promise<IteratorResult<Uint8Array>>).finally(() =>
          reader.releaseLock()
        )
      }
    })
}

/** The parts of Node's `IncomingMessage` that `adminMiddleware` reads. */
export interface AdminRequest extends Pick<NodeRequest, "headers">, AsyncIterable<Uint8Array | string> {
  readonly method?: string | undefined
  readonly readableEnded?: boolean
  /** Where a body parser has left the body. */
  readonly body?: unknown
}

/** The parts of Node's `ServerResponse` that `adminMiddleware` uses. */
export interface AdminResponse {
  statusCode: number
  setHeader(name: string, value: string | ReadonlyArray<string>): unknown
  end(body: Uint8Array): unknown
}

const textOf = async (request: AdminRequest): Promise<string | undefined> => {
  const { body, readableEnded } = request
  if (readableEnded !== true || body === undefined) {
    const chunks = request[Symbol.asyncIterator]()
    return boundedText(() => chunks.next())
  }
  const text =
    body instanceof Uint8Array ? new TextDecoder().decode(body) : typeof body === "string" ? body : JSON.stringify(body)
  return new TextEncoder().encode(text).length > LARGEST_BODY ? undefined : text
}

/**
 * `adminHandler`, for Express and Node's own server. `authorize` is given the framework's request.
 *
 * @example
 * app.all("/admin", adminMiddleware([users, payments], { authorize: (request) => isOnCall(request) }))
 */
export const adminMiddleware = <Req extends AdminRequest = AdminRequest>(
  policies: AdminPolicies,
  options: AdminOptions<Req>
): ((request: Req, response: AdminResponse) => Promise<void>) => {
  const respond = endpointOf(policies, options)
  return async (request, response) => {
    const answer = await respond({
      request,
      method: request.method ?? "GET",
      url: undefined,
      header: (name) => request.headers[name]?.toString(),
      text: () => textOf(request)
    })
    response.statusCode = answer.status
    for (const [name, value] of answer.headers)
      response.setHeader(name, name === "set-cookie" ? answer.headers.getSetCookie() : value)
    // The rest of a large body has not been read.
    if (answer.status === 413) response.setHeader("connection", "close")
    response.end(new Uint8Array(await answer.arrayBuffer()))
  }
}
