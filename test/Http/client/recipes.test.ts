/** The SDK recipes, as docs/sdks.md has them, against servers that fail. */
import OpenAI from "openai"
import { describe, expect, it } from "vitest"
import { serve } from "../../support/http.ts"
import { caught } from "../../support/index.ts"
import { recipe } from "../../support/recipes.ts"

const { octokit, viaAxios, viaKy } = await recipe("sdks.md", "ky.create")
const { openai } = await recipe("sdks.md", "new OpenAI")

const reset = (response) => response.destroy()
const refuse = (status, headers?) => (response) => response.writeHead(status, headers).end("no")
const echo = (response, request) =>
  response.setHeader("content-type", "application/json").end(JSON.stringify({ id: request.url }))

const flaky = (first, second, answer = echo) =>
  serve((response, n, request) => [answer, first, second][n % 3](response, request))

const sent = (seen) => seen.map(({ body, method }) => `${method} ${body}`.trim())

it("ky, whose hooks see only the last response", async () => {
  const { seen, url } = await flaky(reset, refuse(529))
  const statuses: Array<number> = []
  const api = viaKy.extend({
    hooks: {
      beforeRequest: [(request) => request.headers.set("authorization", "token")],
      afterResponse: [(_request, _options, response) => void statuses.push(response.status)]
    }
  })
  expect([await api.get(`${url}/a`).json(), await api.put(`${url}/b`, { json: 1 }).json()]).toEqual([
    { id: "/a" },
    { id: "/b" }
  ])
  await caught(api.post(url, { json: 2 }))
  expect(sent(seen)).toEqual(["GET", "GET", "GET", "PUT 1", "PUT 1", "PUT 1", "POST 2"])
  expect([statuses, seen.every(({ headers }) => headers.authorization === "token")]).toEqual([[200, 200], true])
})

it("axios", async () => {
  const { seen, url } = await flaky(refuse(503), reset)
  expect([(await viaAxios.get(`${url}/a`)).data, (await viaAxios.put(`${url}/b`, [1])).data]).toEqual([
    { id: "/a" },
    { id: "/b" }
  ])
  expect((await caught(viaAxios.post(url, [2]))).response).toMatchObject({ status: 503, data: "no" })
  expect(sent(seen)).toEqual(["GET", "GET", "GET", "PUT [1]", "PUT [1]", "PUT [1]", "POST [2]"])
})

it("the OpenAI SDK, with a stream", async () => {
  const events = (response) =>
    response
      .setHeader("content-type", "text/event-stream")
      .end('data: {"id":"a"}\n\ndata: {"id":"b"}\n\ndata: [DONE]\n\n')
  const { seen, url } = await flaky(refuse(429, { "retry-after-ms": "20" }), refuse(503), events)
  const ids: Array<string> = []
  const completions = openai.withOptions({ baseURL: url }).chat.completions
  for await (const { id } of await completions.create({ model: "m", messages: [], stream: true })) ids.push(id)
  expect([ids, sent(seen)]).toEqual([["a", "b"], Array(3).fill('POST {"model":"m","messages":[],"stream":true}')])
})

it("Octokit, past a spent quota", async () => {
  const spent = (response) =>
    refuse(403, { "x-ratelimit-remaining": "0", "x-ratelimit-reset": String(Math.floor(Date.now() / 1000)) })(response)
  const [{ seen, url }, forbidden] = [await flaky(spent, reset), await serve(refuse(403))]
  expect([(await octokit.request("GET /user", { baseUrl: url })).data, seen.length]).toEqual([{ id: "/user" }, 3])
  expect([
    (await caught(octokit.request("GET /user", { baseUrl: forbidden.url }))).status,
    forbidden.seen.length
  ]).toEqual([403, 1])
})

describe("the OpenAI recipe, beside the SDK alone", () => {
  const pause = (millis) => new Promise((resolve) => setTimeout(resolve, millis))

  /** Runs both, each with a client and a server of its own. `answer` is told which try of its call a request is. */
  const compare = async (answer, { apart = 0, calls = 1, warm = 0 } = {}) => {
    const run = async (client) => {
      const tries = new Map<string, number>()
      let onArrival = () => {}
      const { seen, url } = await serve((response, n, request) => {
        const call = String(seen[n - 1].body)
        onArrival()
        tries.set(call, (tries.get(call) ?? 0) + 1)
        ;(n <= warm ? echo : answer(tries.get(call)))(response, request)
      })
      const { completions } = client.withOptions({ baseURL: url }).chat
      const ask = (model) => completions.create({ model, messages: [] })
      for (let call = 0; call < warm; call++) await ask(`warm ${call}`)
      const ends: Array<Promise<unknown>> = []
      for (let call = 0; call < calls; call++) {
        const arrived = new Promise<void>((resolve) => (onArrival = resolve))
        ends.push(ask(`${call}`).catch(() => undefined))
        // Counted from its arrival, so that a busy machine does not bunch the calls.
        if (apart > 0) await Promise.race([arrived, ends[call]]).then(() => pause(apart))
      }
      return { served: (await Promise.all(ends)).filter(Boolean).length, sent: seen.length - warm }
    }
    const fresh = await recipe("sdks.md", "new OpenAI")
    const [alone, ours] = await Promise.all([run(new OpenAI({ apiKey: "key" })), run(fresh.openai)])
    return { alone, ours }
  }

  const once = (failure) => (attempt) => (attempt === 1 ? failure : echo)
  const busy = refuse(503, { "retry-after": "1" })

  /** The rows run side by side, since each spends its time waiting. */
  const expectAllServed = (rows) =>
    Promise.all(
      rows.map(async ([name, failure, load]) => {
        const all = { served: load.calls, sent: 2 * load.calls }
        expect.soft(await compare(once(failure), load), name).toEqual({ alone: all, ours: all })
      })
    )

  it("serves 12 calls that each get one 503 with Retry-After", () =>
    expectAllServed([
      ["at once", busy, { calls: 12, warm: 3 }],
      ["at once, on a cold client", busy, { calls: 12 }],
      ["20 ms apart", busy, { calls: 12, warm: 3, apart: 20 }],
      ["20 ms apart, on a cold client", busy, { calls: 12, apart: 20 }]
    ]))

  it("serves 200 calls that meet a brief 429, and a call that meets one reset, 408, 504 or 529", () =>
    expectAllServed([
      ["429", refuse(429, { "retry-after-ms": "200" }), { calls: 200 }],
      ["reset", reset, { calls: 1 }],
      ...[408, 504, 529].map((status) => [`${status}`, refuse(status), { calls: 1 }])
    ]))

  it("tries a 500 with x-should-retry: false once", async () =>
    expect(await compare(() => refuse(500, { "x-should-retry": "false" }))).toEqual({
      alone: { served: 0, sent: 1 },
      ours: { served: 0, sent: 1 }
    }))

  it("sends far less in an outage of 3 s, even if the server names a wait", async () => {
    const [failing, refusing] = await Promise.all(
      [refuse(500), refuse(503, { "retry-after-ms": "500" })].map((failure) =>
        compare(() => failure, { calls: 100, apart: 30, warm: 3 })
      )
    )
    expect([failing!.alone.sent, refusing!.alone.sent]).toEqual([300, 300])
    expect(failing!.ours.sent).toBeLessThan(50)
    // Refusals count only once nothing has been served for their wait and a second more.
    expect(refusing!.ours.sent).toBeLessThan(150)
  })
})
