import { invalid } from "../../internal/options/invalid.ts"
import type { TryContext } from "../../Resilience/client/attempt.ts"
import type { HeaderChanges, TryChanges } from "./endpoints.ts"
import { asInit, isRequest, parseUrl, type PreparedRequest } from "./fetchRequest.ts"
import { isResponse, noteTry } from "./fetchResponse.ts"
import { type HttpSettings, interceptContext } from "./preset.ts"
import { confining } from "./redirects.ts"
import { blobOf, dropBody, smallBody } from "./requestBody.ts"

export interface Transport {
  readonly send: typeof fetch
  /** A custom `fetch`, such as node-fetch, may not know the runtime's `Request`. */
  readonly isCustom: boolean
}

const changed = (headers: Headers, changes: HeaderChanges): Headers => {
  const copy = new Headers(headers)
  for (const [name, value] of changes) {
    if (value === null) copy.delete(name)
    else copy.set(name, value)
  }
  return copy
}

/** Makes each try of one `fetch` call. */
export class FetchTries {
  /** Whether the body can be sent only once. */
  oneShot: boolean
  private readonly prepared: PreparedRequest
  private readonly transport: Transport
  private readonly intercept: HttpSettings["intercept"]
  private init: PreparedRequest["init"]
  /** Holds a large body, which is sent as it is read. Unless it is `oneShot`, it keeps what has been read. */
  private large: Request | undefined

  constructor(prepared: PreparedRequest, transport: Transport, intercept: HttpSettings["intercept"]) {
    this.prepared = prepared
    this.transport = transport
    this.intercept = intercept
    this.init = prepared.init
    this.oneShot = prepared.oneShot
  }

  /** A Request keeps the length of its body only for its own URL, so a body for endpoints is read first. */
  async readBody(
    carrier: Request,
    { isRepeated, isRouted }: Record<"isRepeated" | "isRouted", boolean>
  ): Promise<void> {
    const body = await (isRouted ? blobOf(carrier) : smallBody(carrier))
    if (body !== undefined) return void (this.init = { ...this.init, body })
    this.large = carrier
    this.oneShot = !isRepeated
    // The carrier has options of its own.
    const { body: _used, ...init } = asInit(this.prepared.input as Request, this.init)
    this.init = { ...init, headers: this.init.headers }
  }

  close(): void {
    if (this.large?.bodyUsed === false) dropBody(this.large)
  }

  async send(
    { confined, headers, url }: TryChanges,
    context: TryContext,
    onAnswer: (response: Response) => void
  ): Promise<Response> {
    const { init, large, prepared, transport } = this
    const own = large === undefined ? prepared.input : this.oneShot ? large : large.clone()
    const each = {
      ...init,
      signal: context.signal,
      ...(headers.length > 0 && { headers: changed(init.headers, headers) })
    }
    const [input, given] = url === undefined ? [own, each] : [url, isRequest(own) ? asInit(own, each) : each]
    const send = confined.length === 0 ? transport.send : confining(transport.send, confined)
    try {
      const response = await (this.intercept === undefined
        ? send(input, given)
        : this.intercepted(send, input, given, context, onAnswer))
      noteTry(response, context)
      return response
    } catch (error) {
      noteTry(error, context)
      throw error
    }
  }

  private async intercepted(
    send: typeof fetch,
    input: RequestInfo | URL,
    given: RequestInit,
    context: TryContext,
    onAnswer: (response: Response) => void
  ): Promise<Response> {
    // Options that a Request cannot hold, such as a `dispatcher`, go beside it.
    const beside = Object.fromEntries(Object.entries(given).filter(([name]) => !(name in Request.prototype)))
    const sendOwn = async (request: Request): Promise<Response> => {
      if (!isRequest(request)) throw invalid("send", typeof request, "a Request")
      const init = { ...beside, signal: context.signal, headers: request.headers }
      const isWhole = send === this.transport.send && !this.transport.isCustom
      const isRead = !isWhole && !this.prepared.oneShot && request.body !== null
      const body = isRead ? await blobOf(request) : undefined
      const response = await (isWhole
        ? send(request, init)
        : send(request.url, asInit(request, { ...init, ...(body && { body }) })))
      onAnswer(response)
      noteTry(response, context)
      return response
    }
    const isForeign = isRequest(input) && !(input instanceof Request)
    const request = isForeign
      ? new Request((input as Request).url, asInit(input, given))
      : new Request(isRequest(input) ? input : parseUrl(String(input)), given)
    const response = await this.intercept!(request, interceptContext(sendOwn, context))
    if (!isResponse(response) || isRequest(response))
      throw invalid("intercept", typeof response, "a function that gives a Response")
    return response
  }
}
