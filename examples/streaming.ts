/** Streams answers through the OpenAI SDK from two local providers, under request and token quotas. */
import assert from "node:assert/strict"
import type { ServerResponse } from "node:http"
import { json } from "node:stream/consumers"
import { setTimeout as sleep } from "node:timers/promises"
import { Resilience } from "effect-resilience"
import { isTransient, retryAfterOf } from "effect-resilience/fetch"
import OpenAI from "openai"
import { serve } from "./serve.ts"

const WORDS = ["one", "two", "three", "four", "five"]
const TOKENS_PER_WORD = 10

type Messages = Array<OpenAI.ChatCompletionMessageParam>

/** Answers with the words that the conversation still lacks. The first provider misbehaves as the question says. */
const provider = (isTroubled: boolean): ReturnType<typeof serve> =>
  serve(
    (request, response) =>
      void json(request).then((body) => answer(response, (body as { messages: Messages }).messages, isTroubled))
  )

const answer = async (response: ServerResponse, [question, begun]: Messages, isTroubled: boolean): Promise<unknown> => {
  const trouble = isTroubled ? question!.content : undefined
  if (trouble === "busy") return response.writeHead(429, { "retry-after-ms": "50" }).end("{}")
  if (trouble === "down") return response.destroy()
  const send = (chunk: object): unknown => response.write(`data: ${JSON.stringify(chunk)}\n\n`)
  const rest = WORDS.filter((word) => !(begun?.content as string | undefined)?.includes(word))
  response.setHeader("content-type", "text/event-stream")
  for (const [index, content] of rest.entries()) {
    if (trouble === "stall" && index === 2) return undefined
    send({ choices: [{ delta: { content } }] })
    if (trouble === "slow") await sleep(500)
  }
  send({ choices: [], usage: { total_tokens: rest.length * TOKENS_PER_WORD } })
  return response.end("data: [DONE]\n\n")
}

const providers = [await provider(true), await provider(false)]
const sdkOf = ({ url }: { url: string }): OpenAI => new OpenAI({ baseURL: url, apiKey: "local", maxRetries: 0 })
const sdks = { first: sdkOf(providers[0]!), second: sdkOf(providers[1]!) }

const model = Resilience.toPromise(
  {
    name: "model",
    timeout: "2s",
    retry: { retries: 2, when: isTransient, retryAfter: retryAfterOf },
    circuitBreaker: { when: isTransient },
    bulkhead: { concurrency: 5, queue: 10 },
    rateLimit: {
      limits: [
        { limit: 20, per: "1 min", algorithm: "sliding-window" },
        { limit: 2000, per: "1 min", algorithm: "sliding-window", unit: "tokens" }
      ],
      maxWait: "10s"
    }
  },
  {
    onEvent: (event) =>
      event._tag === "RetryScheduled" && console.log(`${String(event.data)}: trying the other provider`)
  }
)

/** Each item carries the text so far, so that a new try can ask for only the rest. */
const ask = (question: string): AsyncIterable<{ word: string; text: string }> =>
  model.stream<{ word: string; text: string }, keyof typeof sdks>(
    async function* ({ key, last, reportCost, signal }) {
      let text = last?.text ?? ""
      const messages: Messages = [
        { role: "user", content: question },
        ...(text === "" ? [] : [{ role: "assistant", content: text } as const])
      ]
      const chunks = await sdks[key].chat.completions.create(
        { model: "any", messages, stream: true, stream_options: { include_usage: true } },
        { signal }
      )
      for await (const { choices, usage } of chunks) {
        if (usage) reportCost({ tokens: usage.total_tokens })
        const word = choices[0]?.delta.content
        if (word) yield { word, text: (text += `${word} `) }
      }
    },
    { keys: ["first", "second"], cost: { tokens: 200 }, idleTimeout: "1.5s", resume: true, data: question }
  )

await Promise.all(
  ["fine", "busy", "slow", "stall", "down"].map(async (question) => {
    const words = (await Array.fromAsync(ask(question))).map(({ word }) => word)
    console.log(`${question}: ${words.join(" ")}`)
    assert.deepEqual(words, WORDS)
  })
)

// Five answers reported their true cost, and the three tries that failed keep their estimate.
const quotas = await Promise.all(Object.keys(sdks).map((key) => model.rateLimiter.state({ key })))
const [requests, tokens] = [0, 1].map((index) =>
  quotas.reduce((sum, { limits }) => sum + limits[index]!.limit - limits[index]!.remaining, 0)
)
console.log(`${requests} requests and ${tokens} tokens were charged`)
assert.deepEqual([requests, tokens], [8, (4 * 5 + 3) * TOKENS_PER_WORD + 3 * 200])
for (const key of Object.keys(sdks)) assert.equal((await model.bulkhead.state({ key })).running, 0)
for (const { close } of providers) close()
