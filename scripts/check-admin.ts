/** Works the operator's page in headless Chromium. */
import assert from "node:assert/strict"
import { Layer, Logger } from "effect"
import { MemoryStoreLayer, Resilience } from "effect-resilience"
import { adminMiddleware } from "effect-resilience/admin"
import { resilientFetch } from "effect-resilience/fetch"
import type { Locator, Page } from "playwright-core"
import { serve } from "../examples/serve.ts"
import { launchChromium } from "./chromium.ts"

const HOSTILE = `"'></code><img src=/injected onerror=alert(1)><script>alert(2)</script>`
const REFRESH_MS = 2000

const provider = await serve((_, response) => response.writeHead(502).end())
const browser = await launchChromium()

const makeShop = () => {
  const quiet = { layer: Logger.layer([]) }
  const circuitBreaker = { consecutiveFailures: 1, openFor: "90s" } as const
  const users = Resilience.toPromise({ name: "users", circuitBreaker }, quiet)
  const payments = resilientFetch({ name: "payments", retry: false, circuitBreaker }, quiet)
  const catalog = Resilience.toPromise(
    {
      name: "catalog",
      retry: { retries: 2 },
      timeout: { duration: "1s", cooperative: true },
      totalTimeout: "9s",
      bulkhead: { concurrency: 4, queue: 20 },
      rateLimit: {
        limits: [
          { limit: 30, per: "1s" },
          { limit: 500, per: "1 min", burst: 50 }
        ]
      }
    },
    quiet
  )
  const call = (key: string | undefined, failure?: string): Promise<string> =>
    users
      .execute(() => (failure === undefined ? "ok" : Promise.reject(new Error(failure))), { key })
      .catch((error: Error) => error.name)
  return { admin: adminMiddleware([users, catalog, payments], { authorize: () => true }), call, catalog, payments }
}

let shop = makeShop()
let [posts, isDown] = [0, false]
const app = await serve((request, response) => {
  if (request.method === "POST") posts++
  if (isDown) response.writeHead(502).end()
  else void shop.admin(request, response)
})

const context = await browser.newContext()
context.setDefaultTimeout(8000)
const page: Page = await context.newPage()
const problems: Array<string> = []
page.on("console", (message) => ["error", "warning"].includes(message.type()) && problems.push(message.text()))
page.on("pageerror", (error) => problems.push(error.message))
page.on("dialog", (alert) => void (problems.push(`alert ${alert.message()}`), alert.dismiss()))
await page.addInitScript(
  `addEventListener("securitypolicyviolation", (event) => console.error(event.violatedDirective))`
)
await page.route(
  (url) => url.href !== `${app.url}/`,
  (route) => (problems.push(`a request to ${route.request().url()}`), route.abort())
)
await page.clock.install()

const dialog = page.getByRole("dialog")
const card = (name: string): Locator => page.getByRole("region", { name, exact: true })
const button = (name: string): Locator => page.getByRole("button", { name, exact: true })
const shows = (where: Locator, text: string | RegExp): Promise<void> => where.filter({ hasText: text }).waitFor()
const order = (): Promise<Array<string>> => page.locator("section h2").allTextContents()
const focused = (): Promise<string> => page.evaluate("document.activeElement.ariaLabel ?? document.activeElement.id")
const tabTo = async (name: string): Promise<void> => {
  for (let presses = 0; presses < 30 && (await focused()) !== name; presses++) await page.keyboard.press("Tab")
  assert.equal(await focused(), name)
}

/** Skips the wait for the page's next refresh. */
const refreshed = async (where: Locator, text: string | RegExp): Promise<void> => {
  await page.clock.fastForward(REFRESH_MS)
  await shows(where, text)
}

/** Presses a button, and sees that nothing is sent before the confirmation. */
const confirm = async (name: string, fields: Record<string, string> = {}): Promise<void> => {
  const before = posts
  await button(name).click()
  for (const [field, value] of Object.entries(fields)) await dialog.locator(`[name=${field}]`).fill(value)
  await shows(dialog, "the one process that answers")
  assert.equal(posts, before)
  await button("Confirm").click()
  await dialog.waitFor({ state: "hidden" })
  assert.equal(posts, before + 1)
}

/** Each check has new policies, of which "payments" is open. `expected` is the console errors that it causes. */
const check = async (name: string, body: () => Promise<void>, expected?: RegExp): Promise<void> => {
  try {
    shop = makeShop()
    ;[posts, isDown, problems.length] = [0, false, 0]
    await shop.payments(provider.url)
    await page.goto(app.url)
    await card("payments").waitFor()
    await body()
    assert.deepEqual(
      problems.filter((problem) => expected?.test(problem) !== true),
      []
    )
  } catch (error) {
    console.error(`Failed: ${name}\n`, error)
    process.exitCode = 1
  }
}

await check("trouble comes first, with its cause and its time left", async () => {
  assert.deepEqual(await order(), ["payments", "catalog", "users"])
  const circuit = await card("payments").getByRole("listitem").innerText()
  for (const part of [provider.url, /open, (8\d|90) s left/, "failures in a row", "502"])
    assert.match(circuit, new RegExp(part))
  assert.equal(await page.title(), "(1) Resilience")
  await page.getByRole("searchbox").fill("CAT")
  assert.deepEqual(await order(), ["catalog"])
})

await check("the page refreshes itself, and draws the traffic", async () => {
  await shop.call("x")
  await shop.call("x", "down")
  await shows(page.locator("#summary"), "2 of 3 policies in trouble")
  assert.deepEqual(await order(), ["payments", "users", "catalog"])
  assert.deepEqual((await card("users").locator("figure b").allTextContents()).slice(0, 2), ["2", "50%"])
  assert.equal(await card("users").locator("svg:has(path[d^=M])").count(), 3)
})

await check(
  "the page says when it is out of date",
  async () => {
    isDown = true
    await refreshed(page.locator("#summary"), /Not updated since.*502/)
    isDown = false
    await refreshed(page.locator("#summary"), "1 of 3")
  },
  /status of 502/
)

await check("the breaker's buttons", async () => {
  await confirm("Open a circuit of users", { key: "x", openFor: "10 min" })
  await shows(card("users"), "x open, 10 min left")
  assert.deepEqual([await shop.call("x"), await shop.call("y")], ["CircuitOpenError", "ok"])
  await confirm("Observe the breaker of users")
  assert.equal(await shop.call("x"), "ok")
  await confirm("Enforce the breaker of users")
  assert.equal(await shop.call("x"), "CircuitOpenError")
  await confirm("Reset the circuit of users for x")
  assert.equal(await shop.call("x"), "ok")
  await confirm("Open a circuit of users")
  assert.deepEqual([await shop.call("x"), await shop.call("z")], ["CircuitOpenError", "CircuitOpenError"])
  await confirm("Reset all circuits of users")
  assert.deepEqual([await shop.call("x"), await shop.call("z")], ["ok", "ok"])
})

await check("Reset closes an origin's circuit, and the one with no key, and no other", async () => {
  await confirm(`Reset the circuit of payments for ${provider.url}`)
  assert.equal((await shop.payments(provider.url)).status, 502)
  for (const key of [undefined, "x"]) await shop.call(key, "down")
  await refreshed(card("users"), "2 open")
  await confirm("Reset the circuit of users")
  assert.deepEqual([await shop.call(undefined), await shop.call("x")], ["ok", "CircuitOpenError"])
})

await check("a shared breaker says what holds for the fleet, and an adaptive limit has a highest value", async () => {
  const orders = Resilience.toPromise(
    { name: "orders", circuitBreaker: { shared: true }, bulkhead: { concurrency: "adaptive" } },
    { layer: Layer.merge(MemoryStoreLayer, Logger.layer([])) }
  )
  shop.admin = adminMiddleware([orders], { authorize: () => true })
  await refreshed(card("orders"), "fleet")
  assert.deepEqual(await order(), ["orders"])
  await button("Open a circuit of orders").click()
  await shows(dialog, "holds for the whole fleet")
  await button("Cancel").click()
  await confirm("Observe the breaker of orders")
  await confirm("Change highest concurrency of orders", { value: "50" })
  await shows(page.locator("#notice"), /bulkhead.maxConcurrency from \d+ to 50$/)
})

await check("each limit's button changes that value alone", async () => {
  for (const [what, value, notice] of [
    ["concurrency", "8", "bulkhead.concurrency from 4 to 8"],
    ["number of retries", "0", "retry.retries from 2 to 0"],
    ["timeout", "250 ms", "timeout.duration from 1 s to 250 ms"],
    ["total timeout", "5s", "totalTimeout.duration from 9 s to 5 s"],
    ["limit in 60 s", "600", "rateLimit.limits.1.limit from 500 to 600"],
    ["limit in 1 s", "40", "rateLimit.limits.0.limit from 30 to 40; rateLimit.limits.0.burst from 30 to 40"]
  ] as const) {
    await confirm(`Change ${what} of catalog`, { value })
    assert.equal((await page.locator("#notice").innerText()).split("catalog: ")[1], notice)
  }
  await shows(card("catalog"), /limit 8.*40 calls in 1 s.*600 calls in 60 s.*up to 0.*250 ms.*5 s/)
})

await check(
  "Cancel and Escape send nothing, and a bad value changes nothing",
  async () => {
    const before = shop.catalog.describe()
    for (const leave of [() => button("Cancel").click(), () => page.keyboard.press("Escape")]) {
      await button("Change concurrency of catalog").click()
      await dialog.getByRole("textbox").fill("9")
      await leave()
      await dialog.waitFor({ state: "hidden" })
    }
    assert.equal(posts, 0)
    await button("Change concurrency of catalog").click()
    await dialog.getByRole("textbox").fill("lots")
    await button("Confirm").click()
    await shows(dialog.getByRole("alert"), /concurrency.*lots/)
    assert.deepEqual(shop.catalog.describe(), before)
    await dialog.getByRole("textbox").fill("9")
    await button("Confirm").click()
    await shows(card("catalog"), "limit 9")
  },
  /status of 400/
)

await check("a keyboard is enough, and refreshes keep the focus and what is typed", async () => {
  await tabTo("Open a circuit of users")
  await shop.call("x", "down")
  await refreshed(page.locator("#summary"), "2 of 3")
  assert.equal(await focused(), "Open a circuit of users")
  await tabTo("Change concurrency of catalog")
  await page.keyboard.press("Enter")
  await page.keyboard.type("1")
  await shop.call("y", "down")
  await refreshed(page.locator("section"), "2 open")
  await page.keyboard.type("2")
  await page.keyboard.press("Enter")
  await shows(card("catalog"), "limit 12")
  assert.equal(await focused(), "Change concurrency of catalog")
})

await check("the focus stays on its button when another appears beside it", async () => {
  await shop.call("x", "down")
  await tabTo("Observe the breaker of users")
  await shop.call("y", "down")
  await refreshed(card("users"), "2 open")
  assert.equal(await focused(), "Observe the breaker of users")
})

await check("the focus stays on its circuit when one above it closes", async () => {
  for (const key of ["x", "y", "z"]) await shop.call(key, "down")
  await refreshed(card("users"), "3 open")
  await tabTo("Reset the circuit of users for y")
  const body = JSON.stringify({ policy: "users", action: "reset", key: "x" })
  await fetch(app.url, { method: "POST", headers: { "content-type": "application/json" }, body })
  await refreshed(card("users"), "2 open")
  assert.equal(await focused(), "Reset the circuit of users for y")
})

await check("keys and messages stay text", async () => {
  await shop.call(HOSTILE, HOSTILE)
  await refreshed(card("users"), "1 open")
  assert.deepEqual(await card("users").locator("code").allTextContents(), [HOSTILE, `Error: ${HOSTILE}`])
  await confirm(`Reset the circuit of users for ${HOSTILE}`)
  assert.equal(await page.locator("#question").textContent(), `Close the circuit of users for ${HOSTILE}?`)
  assert.deepEqual([await page.locator("img").count(), await page.locator("script").count()], [0, 1])
  assert.equal(await shop.call(HOSTILE), "ok")
})

await check("a phone needs no sideways scroll, with long keys and many circuits", async () => {
  await page.setViewportSize({ width: 360, height: 740 })
  for (let key = 0; key < 130; key++) await shop.call(`${key}${"k".repeat(120)}`, "m".repeat(300))
  await refreshed(card("users"), "and 30 more")
  const overflowing = `[...document.querySelectorAll("html, section, ul, dialog")].filter((each) => each.scrollWidth > each.clientWidth).length`
  assert.equal(await page.evaluate(overflowing), 0)
  await card("users").locator("li button").first().click()
  assert.equal(await page.evaluate(overflowing), 0)
  const { width, x } = (await dialog.boundingBox())!
  assert.ok(x >= 0 && x + width <= 360)
})

await check("the colours follow the system's scheme", async () => {
  const isLight = async (selector: string, property: string): Promise<boolean> => {
    const colour = await page.evaluate<string>(`getComputedStyle(document.querySelector("${selector}")).${property}`)
    return Number(/\d+/.exec(colour)![0]) > 128
  }
  for (const colorScheme of ["light", "dark"] as const) {
    await page.emulateMedia({ colorScheme })
    for (const selector of ["body", "section", "button", "dialog"])
      assert.deepEqual(
        [await isLight(selector, "backgroundColor"), await isLight(selector, "color")],
        [colorScheme === "light", colorScheme === "dark"],
        `${selector} in ${colorScheme}`
      )
  }
})

const other = await serve((request, response) =>
  response.setHeader("content-type", "text/html").end(request.url === "/" ? `<iframe src="${app.url}"></iframe>` : "")
)
await check("another site can neither frame the page nor post to it", async () => {
  const outsider = await context.newPage()
  const refusal = outsider.waitForEvent("console", (message) => message.text().includes("frame-ancestors"))
  await Promise.all([refusal, outsider.goto(other.url)])
  assert.equal(await outsider.frameLocator("iframe").locator("#policies").count(), 0)
  const init = { method: "POST", mode: "no-cors", body: JSON.stringify({ policy: "users", action: "open" }) }
  await outsider.evaluate(`fetch("${app.url}", ${JSON.stringify(init)}).then(() => {})`)
  assert.deepEqual([posts, await shop.call("x")], [1, "ok"])
})

if (process.exitCode === undefined) console.log(`The operator's page works in Chromium ${browser.version()}`)
await browser.close()
for (const server of [app, other, provider]) server.close()
