/** Whatever the arguments, bare `fetch` and ours put the same request on the wire and give the same result. */
import nodeFetch from "node-fetch"
import { expect, it, onTestFinished } from "vitest"
import { hedgedFetch, resilientFetch } from "../../../src/Http/client/fetch.ts"
import { serve } from "../../support/http.ts"
import { eventually, seeded } from "../../support/index.ts"
import { quick, read } from "./drivers.ts"

const bytes = (text) => new TextEncoder().encode(text)

/** Each maker gives a value, and a way to change it once the call has returned. */
const bodies: Array<() => [any, ((value: any) => void)?]> = [
  () => [undefined],
  () => [null],
  () => ["text é"],
  () => [""],
  () => [12],
  () => [{ plain: "object" }],
  () => [bytes("view").subarray(1), (view) => view.fill(0)],
  () => [new DataView(bytes("data").buffer, 1, 2), (view) => view.setInt8(0, 0)],
  () => [bytes("buffer").buffer, (buffer) => new Uint8Array(buffer).fill(0)],
  () => [new Blob(["blob"], { type: "text/x-blob" })],
  () => [new URLSearchParams("a=1&b=é"), (parameters) => parameters.set("a", "2")],
  () => {
    const form = new FormData()
    form.append("a", "1")
    form.append("file", new File(["file"], "a.txt", { type: "text/x-file" }))
    // Node's own fetch reads a form later than the standard says, so changing it would tell the two apart.
    return [form]
  },
  () => [new Blob(["stream"]).stream()]
]

const headers: Array<() => [any, ((value: any) => void)?]> = [
  () => [undefined],
  () => [{ "X-A": "1", "Content-Type": "text/x-own" }, (record) => (record["X-A"] = "2")],
  () => [
    [
      ["x-a", "1"],
      ["x-a", "2"]
    ],
    (list) => list.pop()
  ],
  () => [new Headers({ "x-b": "1", accept: "a/b" }), (own) => own.set("x-b", "2")],
  () => [new Map([["x-c", "1"]])],
  () => [{ "x-d": undefined, "x-e": 5 }],
  () => [{ "bad name": "1" }]
]

const methods = [undefined, "GET", "get", "HEAD", "POST", "post", "PUT", "DELETE", "PATCH", "OPTIONS", "TRACE", "a b"]
const paths = ["/", "/a b?q=é#part", "/moved/302", "/moved/307", "/missing"]

const optionsOf = (random, origin, changes) => {
  const take = (makers) => {
    const [value, change] = random.pick(makers)()
    if (change) changes.push(() => change(value))
    return value
  }
  const method = random.pick(methods)
  const all = {
    method,
    headers: take(headers),
    body: /^(?:p|d)/i.test(method ?? "") || random() < 0.1 ? take(bodies) : undefined,
    duplex: random() < 0.95 ? "half" : undefined,
    redirect: random.pick([undefined, undefined, "manual", "error"]),
    cache: random.pick([undefined, "no-store", "reload"]),
    referrer: random.pick([undefined, undefined, `${origin}/from`]),
    referrerPolicy: random.pick([undefined, undefined, "origin"]),
    signal: random.pick([undefined, null, new AbortController().signal])
  }
  return Object.fromEntries(Object.entries(all).filter(([, value]) => value !== undefined || random() < 0.2))
}

/** The same seed gives equal arguments that share nothing. */
const argumentsOf = (seed, origin) => {
  const [random, changes] = [seeded(seed), [] as Array<() => void>]
  const href = origin + random.pick(paths)
  const options = () => optionsOf(random, origin, changes)
  const changing = (value, change) => (changes.push(() => change(value)), value)
  const input = random.pick([
    () => href,
    () => changing(new URL(href), (url) => (url.pathname = "/changed")),
    () =>
      changing(
        {
          href,
          toString() {
            return this.href
          }
        },
        (object) => (object.href = `${origin}/changed`)
      ),
    () => changing(new Request(href, options()), (request) => request.headers.set("x-late", "1"))
  ])()
  const init = random.pick([
    () => undefined,
    () => null,
    () => ({}),
    () => changing(options(), (own) => (own.method = "DELETE")),
    () => changing(options(), (own) => (own.headers = { "x-late": "1" })),
    () => Object.create(options()),
    () => new Request(`${origin}/other`, options()),
    () => {
      const own = options()
      const getters = Object.keys(own).map((name) => [name, { get: () => own[name] }])
      return Object.create(Object.defineProperties({}, Object.fromEntries(getters)))
    }
  ])()
  return { input, init, change: () => changes.forEach((each) => each()) }
}

const withoutBoundary = (value) => JSON.parse(JSON.stringify(value).replace(/-+formdata-undici-[\w.-]+/g, "boundary"))

it("1,000 seeded shapes of arguments behave as with bare fetch", async () => {
  const { seen, url } = await serve((response, _, request) => {
    const status = Number(/^\/moved\/(\d+)/.exec(request.url)?.[1] ?? (request.url === "/missing" ? 404 : 200))
    response.writeHead(status, { location: "/new", "x-own": "1" }).end("body")
  })
  const observe = async (send, seed) => {
    const { change, init, input } = argumentsOf(seed, url)
    const pending = send(input, init)
    change()
    const result = await pending.then(
      async (got) => [got.status, got.url, got.redirected, got.type, got.headers.get("x-own"), await got.text()],
      (error) => error.name
    )
    const wire = seen.splice(0).map((each) => [each.method, each.url, each.headers, String(each.body)])
    return withoutBoundary({ result, wire, isUsed: input.bodyUsed })
  }
  const canBuild = (seed) => {
    try {
      return Boolean(argumentsOf(seed, url))
    } catch {
      return false
    }
  }
  const ours = { resilientFetch: resilientFetch(quick), hedgedFetch: hedgedFetch([url], { hedge: { delay: "1h" } }) }
  let answered = 0
  for (const seed of [...Array(1000).keys()].filter(canBuild)) {
    const bare = await observe(fetch, seed)
    // Node 20's fetch fails to send a buffer again after a redirect. From a Request, ours does better.
    if (process.versions.node.startsWith("20.") && bare.result === "TypeError" && bare.wire[0]?.[1] === "/moved/307")
      continue
    if (Array.isArray(bare.result)) answered++
    else delete bare.isUsed
    for (const [name, send] of Object.entries(ours))
      expect(await observe(send, seed), `${name}, seed ${seed}`).toMatchObject(bare)
  }
  expect(answered).toBeGreaterThan(400)
})

it("calls that share one URL object each go to their own path", async () => {
  const { seen, url } = await serve((response) => response.end())
  const [target, send] = [new URL(url), resilientFetch({ bulkhead: { concurrency: 1 } })]
  await Promise.all(
    ["/1", "/2", "/3"].map((path) => send(Object.assign(target, { pathname: path }), { method: "DELETE" }))
  )
  expect(seen.map((request) => request.url)).toEqual(["/1", "/2", "/3"])
})

it.each<any>([
  ["cancelled", (response) => response.clone().body.cancel()],
  ["read", (response) => response.clone().text()],
  ["left alone", (response) => response.clone()],
  ["read, and the original cancelled", (response) => Promise.all([response.clone().text(), response.body.cancel()])]
])("the deadline of a response whose clone was %s rejects nowhere", async (_, use) => {
  const late: Array<unknown> = []
  const note = (error) => late.push(error)
  process.on("unhandledRejection", note)
  onTestFinished(() => void process.off("unhandledRejection", note))
  const { url } = await serve((response) => response.end("{}"))
  const signals: Array<AbortSignal> = []
  const watched = (input, init) => (signals.push(init.signal), fetch(input, init))
  const send = resilientFetch({ totalTimeout: 500 }, { fetch: watched })
  const response = await send(url)
  void Promise.resolve(use(response)).catch(() => {})
  // A later response that nobody reads shows that the deadline has passed.
  await send(url)
  await eventually(() => expect(signals[1]!.aborted).toBe(true))
  await new Promise((resolve) => setTimeout(resolve, 20))
  expect([late, response.status]).toEqual([[], 200])
})

it("a discarded response whose body is a Node stream gives up its socket", async () => {
  const { seen, url } = await serve((response, n) =>
    n < 3 ? response.writeHead(503).write("endless") : response.end("up")
  )
  expect(await read(resilientFetch(quick, { fetch: nodeFetch as any })(url))).toBe("200 up")
  await eventually(() => expect(seen.map(({ closed }) => closed)).toEqual([true, true, true]))
})

it("a response that has been read is not kept until its deadline", async () => {
  const { url } = await serve((response) => response.end("{}"))
  const used = async () => {
    const response = await resilientFetch()(url)
    await response.text()
    return new WeakRef(response)
  }
  const response = await used()
  await eventually(() => (gc!(), expect(response.deref()).toBeUndefined()), 5000)
})
