/** The SDK recipes, as docs/sdks.md has them, against a server that fails two requests in three. */
import { expect, it } from "vitest"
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
