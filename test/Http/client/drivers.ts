/** One way to call `fetch` and `HttpClient`, so that a test runs against both. */
import { Effect, Stream } from "effect"
import { FetchHttpClient, HttpBody, HttpClient, HttpClientRequest } from "effect/http"
import { hedgedFetch, resilientFetch } from "../../../src/Http/client/fetch.ts"
import { hedgedClient, resilientClient, withRequestOptions } from "../../../src/Http/effect.ts"
import { Resilience } from "../../../src/index.ts"

export const quick = { retry: { backoff: { type: "immediate" } } } as const

export const viaFetch = (spec, { endpoints, fetch }: any = {}) => {
  const events: Array<any> = []
  const options = { fetch, onEvent: (event) => void events.push(event) }
  const wrapped = endpoints ? hedgedFetch(endpoints, spec, options) : resilientFetch(spec, options)
  return { events, send: (url, init: any = {}) => wrapped(url, { ...init, duplex: "half" }) }
}

export const viaEffect = (spec, { endpoints, fetch, inner = (client) => client }: any = {}) => {
  const events: Array<any> = []
  const bare = inner(Effect.runSync(Effect.provide(HttpClient.HttpClient, FetchHttpClient.layer)))
  const client: any = (endpoints ? hedgedClient(endpoints, spec) : resilientClient(spec))(bare)
  const send = async (url, { body, headers, method = "GET", resilience = {} }: any = {}) => {
    let request = HttpClientRequest.make(method)(url, { headers })
    if (body instanceof ReadableStream)
      request = HttpClientRequest.bodyStream(
        request,
        Stream.fromReadableStream({ evaluate: () => body, onError: (error) => error })
      )
    else if (body instanceof Blob)
      request = HttpClientRequest.setBody(request, HttpBody.raw(body, { contentType: body.type }))
    else if (body) request = HttpClientRequest.bodyUint8Array(request, Buffer.from(body))
    const response: any = await Effect.runPromise(
      client.execute(request).pipe(
        withRequestOptions(resilience),
        Resilience.onEvent((event) => void events.push(event)),
        Effect.provideService(FetchHttpClient.Fetch, fetch ?? globalThis.fetch)
      )
    )
    return {
      status: response.status,
      text: () => Effect.runPromise(response.text),
      stream: () => Effect.runPromise(Stream.runDrain(response.stream))
    }
  }
  return { events, send }
}

export const read = async (pending) => {
  const response = await pending
  return `${response.status} ${await response.text()}`
}

export const clients = [
  ["fetch", viaFetch],
  ["HttpClient", viaEffect]
] as const
