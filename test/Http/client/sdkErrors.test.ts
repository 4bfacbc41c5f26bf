/** `isTransient` and `retryAfterOf`, on what each SDK really throws. */
import Anthropic from "@anthropic-ai/sdk"
import { ListQueuesCommand, SQSClient } from "@aws-sdk/client-sqs"
import { Octokit } from "@octokit/core"
import axios from "axios"
import { Effect } from "effect"
import { FetchHttpClient, HttpClient } from "effect/http"
import got from "got"
import ky from "ky"
import OpenAI from "openai"
import { describe, expect, it } from "vitest"
import { isTransient, resilientFetch, retryAfterOf } from "../../../src/Http/client/fetch.ts"
import { refusedUrl, serve, statuses } from "../../support/http.ts"
import { caught } from "../../support/index.ts"
import { recipe } from "../../support/recipes.ts"

const viaOpenAI = (baseURL, { signal, stream, timeout }: any = {}): Promise<any> =>
  new OpenAI({ apiKey: "key", baseURL, maxRetries: 0, timeout }).chat.completions.create(
    { model: "m", messages: [], stream },
    { signal }
  )

const viaAnthropic = (baseURL, { signal, stream, timeout }: any = {}): Promise<any> =>
  new Anthropic({ apiKey: "key", baseURL, maxRetries: 0, timeout }).messages.create(
    { model: "m", max_tokens: 1, messages: [], stream },
    { signal }
  )

const viaAws = (endpoint, { signal, timeout }: any = {}) =>
  new SQSClient({
    endpoint,
    region: "us-east-1",
    credentials: { accessKeyId: "id", secretAccessKey: "secret" },
    defaultsMode: "standard",
    maxAttempts: 1,
    requestHandler: { requestTimeout: timeout, throwOnRequestTimeout: true }
  }).send(new ListQueuesCommand(), { abortSignal: signal })

const viaAxios = (adapter) => (url, options?) => axios.get(url, { ...options, adapter, proxy: false })

const sdks: Record<string, (url: string, options?: any) => Promise<unknown>> = {
  OpenAI: viaOpenAI,
  Anthropic: viaAnthropic,
  axios: viaAxios("http"),
  "axios over fetch": viaAxios("fetch"),
  ky: (url, options) => ky(url, { ...options, retry: 0 }).text(),
  got: (url, { signal, timeout } = {}) => got(url, { signal, timeout: { request: timeout }, retry: { limit: 0 } }),
  // Its only timeout is a signal.
  Octokit: (baseUrl, { timeout, signal = timeout && AbortSignal.timeout(timeout) } = {}) =>
    new Octokit({ baseUrl }).request("GET /", { request: { signal } }),
  AWS: viaAws,
  HttpClient: (url, { signal, timeout = 60_000 } = {}) =>
    Effect.runPromise(
      Effect.flatMap(HttpClient.HttpClient, (client) => HttpClient.filterStatusOk(client).get(url)).pipe(
        Effect.flatMap((response) => response.text),
        Effect.timeout(timeout),
        Effect.provide(FetchHttpClient.layer)
      ),
      { signal }
    )
}

const refuse =
  (status, headers?, body = '{"message":"no"}') =>
  (response) =>
    response.writeHead(status, { "content-type": "application/json", ...headers }).end(body)

const wrapped = (cause) => new Error("outer", { cause: new Error("inner", { cause }) })

/** An error is read the same inside others. */
const expectReading = (error, transient, wait?) =>
  expect([error, wrapped(error)].map((each) => [isTransient(each), retryAfterOf(each)])).toEqual([
    [transient, wait],
    [transient, wait]
  ])

describe.each(Object.entries(sdks))("%s", (name, call) => {
  it.each<any>([
    ["400", refuse(400), false],
    ["429 with Retry-After", refuse(429, { "Retry-After": "7" }), true, 7000],
    ["503", refuse(503), true],
    ["a gateway's page", refuse(502, { "content-type": "text/html", "retry-after": "2" }, "<html>"), true, 2000],
    ["501", refuse(501), false],
    ["x-should-retry: false", refuse(500, { "x-should-retry": "false" }), false],
    ["a reset", (response) => response.destroy(), true]
  ])("%s", async (_, answer, transient, wait?) =>
    expectReading(await caught(call((await serve(answer)).url)), transient, wait)
  )

  // Octokit takes such a body for an empty one.
  it.skipIf(name === "Octokit")("a body that is cut", async () => {
    const { url } = await serve((response) =>
      response
        .writeHead(200, { "content-type": "application/json" })
        .write("{", () => setTimeout(() => response.destroy(), 30))
    )
    expectReading(await caught(call(url)), true)
  })

  it("a refused connection", async () => expectReading(await caught(call(await refusedUrl())), true))

  it("a TLS handshake that cannot succeed", async () =>
    expectReading(await caught(call((await serve(statuses(200))).url.replace("http", "https"))), false))

  it("its own timeout", async () =>
    expectReading(await caught(call((await serve(() => {})).url, { timeout: 40 })), true))

  it("the user's abort", async () => {
    const controller = new AbortController()
    const { url } = await serve(() => controller.abort())
    expectReading(await caught(call(url, { signal: controller.signal })), false)
  })
})

it.each<any>([
  ["OpenAI", "server_error", true],
  ["OpenAI", "invalid_request_error", false],
  ["Anthropic", "overloaded_error", true],
  ["Anthropic", "api_error", true],
  ["Anthropic", "rate_limit_error", true],
  ["Anthropic", "invalid_request_error", false]
])("%s: %s inside a stream", async (name, type, transient) => {
  const event = `event: error\ndata: ${JSON.stringify({ type: "error", error: { type, message: "no" } })}\n\n`
  const { url } = await serve(refuse(200, { "content-type": "text/event-stream" }, event))
  const stream: any = await sdks[name]!(url, { stream: true })
  expectReading(await caught(Array.fromAsync(stream)), transient)
})

it.each([
  ["ThrottlingException", 400, true],
  ["RequestThrottled", 403, true],
  ["QueueDoesNotExist", 400, false]
])("AWS: %s, with %i", async (type, status, transient) => {
  const { url } = await serve(refuse(status, {}, JSON.stringify({ __type: `com.amazonaws.sqs#${type}` })))
  expectReading(await caught(viaAws(url)), transient)
})

it.each([
  [200, false, undefined],
  [404, false, 3000],
  [503, true, 3000]
])("a Response of %i with Retry-After", (status, transient, wait) =>
  expectReading(new Response(null, { status, headers: { "retry-after": "3" } }), transient, wait)
)

it("anything else is not transient, and a loop of causes ends", () => {
  const loop = new Error("loop")
  loop.cause = loop
  for (const value of [undefined, null, "503", 503, Object.create(null), new TypeError("a bug"), loop])
    expectReading(value, false)
})

it("our own rejection names its wait through an SDK that wraps it", async () => {
  const { url } = await serve(statuses(200))
  const fetch = resilientFetch({ retry: false, rateLimit: { limit: 1, per: "1h" } })
  await fetch(url)
  const error = await caught(new OpenAI({ apiKey: "key", baseURL: url, maxRetries: 0, fetch }).models.list())
  expect([error.cause._tag, retryAfterOf(error)]).toEqual(["RateLimitError", error.cause.retryAfterMs])
  expect(retryAfterOf(error)).toBeGreaterThan(0)
})

it("the recipe for an SDK's methods sends a bad prompt once, keeps its circuit closed, and waits as asked", async () => {
  const { model } = await recipe("sdks.md", "when: isTransient")
  const delays: Array<number> = []
  model.onEvent((event) => void delays.push(...[event.delayMs ?? []].flat()))
  const { seen, url } = await serve((response, n) =>
    refuse(n <= 12 ? 400 : n === 13 ? 429 : 200, { "retry-after-ms": "400" })(response)
  )
  for (let call = 0; call < 12; call++) expect((await caught(model.execute(() => viaOpenAI(url)))).status).toBe(400)
  await model.execute(() => viaOpenAI(url))
  expect([seen.length, delays]).toEqual([14, [expect.toSatisfy((delay) => delay >= 400 && delay <= 500)]])
})
