/** Runs the `fetch` wrapper from a bundle in headless Chromium. */
import assert from "node:assert/strict"
import { text } from "node:stream/consumers"
import { buildSync } from "esbuild"
import { serve } from "../examples/serve.ts"
import { launchChromium } from "./chromium.ts"

const contents = `
import { resilientFetch } from "effect-resilience/fetch"
const quick = resilientFetch({ timeout: "1s", totalTimeout: "3s", circuitBreaker: false, retry: { backoff: { type: "immediate" } } })
const read = (pending) => pending.then(async (response) => response.status + " " + (await response.text())).catch((error) => error.name ?? error)
const strict = resilientFetch({ retry: false, circuitBreaker: { consecutiveFailures: 1 } })
const aborted = async () => {
  const controller = new AbortController()
  const response = await quick("/stall", { signal: controller.signal })
  controller.abort()
  return response
}
globalThis.run = async () => ({
  flaky: await read(quick("/flaky")),
  reset: await read(quick("/reset")),
  hung: await read(quick("/hung")),
  put: await read(quick(new Request("/flaky?put", { method: "PUT", body: "bytes" }))),
  post: await read(quick("/flaky?post", { method: "POST", body: "once" })),
  stalled: await read(quick("/stall")).then((name) => /Timeout|Abort/.test(name)),
  aborted: await read(aborted()),
  breaker: [await read(strict("/flaky?breaker")), await read(strict("/flaky?breaker"))]
})`
const { outputFiles, warnings } = buildSync({
  stdin: { contents, resolveDir: "." },
  bundle: true,
  minify: true,
  platform: "browser",
  write: false
})
assert.deepEqual(warnings, [])

const counts = new Map<string, number>()
const server = await serve((request, response) => {
  const path = request.url!
  const count = (counts.get(path) ?? 0) + 1
  counts.set(path, count)
  // On a reused connection, Chromium would repeat a reset request by itself.
  response.setHeader("connection", "close").setHeader("cache-control", "no-store")
  if (path === "/") response.setHeader("content-type", "text/html").end('<script src="/bundle.js"></script>')
  else if (path === "/bundle.js")
    response.setHeader("content-type", "text/javascript; charset=utf-8").end(outputFiles[0]!.text)
  else if (path === "/stall") response.setHeader("content-type", "application/json").write("[")
  else if (path === "/reset" && count < 3) request.socket.destroy()
  else if (path !== "/hung" || count > 1)
    void text(request).then((body) =>
      response.writeHead(path.startsWith("/flaky") && count < 3 ? 503 : 200).end(`${count}${body}`)
    )
})

const browser = await launchChromium()
try {
  const page = await browser.newPage()
  await page.goto(server.url)
  assert.deepEqual(await page.evaluate("run()"), {
    flaky: "200 3",
    reset: "200 3",
    hung: "200 2",
    put: "200 3bytes",
    post: "503 1once",
    stalled: true,
    aborted: "AbortError",
    breaker: ["503 1", "CircuitOpenError"]
  })
  console.log(`The fetch wrapper works in Chromium ${browser.version()}`)
} finally {
  await browser.close()
  server.close()
}
