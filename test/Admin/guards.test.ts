import { Effect } from "effect"
import express from "express"
import { describe, expect, it } from "vitest"
import { adminHandler, adminMiddleware } from "../../src/Admin/index.ts"
import { listen } from "../support/http.ts"
import { ADMIN, call, clientOf, JSON_TYPE, operate, posting } from "./support.ts"

const open = { policy: "a", action: "open" }
const newClient = () => clientOf({ name: "a", circuitBreaker: true }).client
const PAGE = { headers: { accept: "text/html,*/*" } }

const served = async (handler) => {
  const { url } = await listen(handler)
  return { origin: url, send: (init?) => fetch(`${url}/admin`, init) }
}
const inExpress = (parser?) => (policies, authorize) =>
  served((parser ? express().use(parser) : express()).all("/admin", adminMiddleware(policies, { authorize })))

const mounts = {
  adminHandler: (policies, authorize) => ({ origin: new URL(ADMIN).origin, send: operate(policies, authorize).send }),
  "Node's server": (policies, authorize) => served(adminMiddleware(policies, { authorize })),
  Express: inExpress(),
  "Express, after express.json": inExpress(express.json()),
  "Express, after express.raw": inExpress(express.raw({ type: "*/*" })),
  "Express, after express.text": inExpress(express.text({ type: "*/*" }))
}

describe.each<[string, any]>(Object.entries(mounts))("%s", (_, mount) => {
  const setUp = async (authorize: any = () => true) => {
    const client = newClient()
    const { origin, send } = await mount([client], authorize)
    /** The status, and what a call then gives. */
    const attempt = async (init) => [(await send(init)).status, await call(client)]
    return { attempt, origin, send }
  }

  it("serves the page, the report and an action, and asks authorize about each", async () => {
    const asked: Array<string> = []
    const { attempt, send } = await setUp((request, access) => asked.push(`${request.method} ${access}`) > 0)
    expect(await (await send(PAGE)).text()).toMatch(/^<!doctype html>/)
    expect(await (await send()).json()).toMatchObject({ status: "ok", policies: [{ name: "a" }] })
    expect((await send({ method: "HEAD" })).status).toBe(200)
    expect(await attempt(posting(open))).toEqual([200, "CircuitOpenError"])
    expect(asked).toEqual(["GET read", "GET read", "HEAD read", "POST change"])
  })

  it("lets a reader change nothing", async () => {
    const { attempt, send } = await setUp((_request, access) => access === "read")
    expect([(await send()).status, await attempt(posting(open))]).toEqual([200, [403, "ok"]])
  })

  it("sends authorize's own Response", async () => {
    const headers: any = [
      ["www-authenticate", "Basic"],
      ["set-cookie", "a=1"],
      ["set-cookie", "b=2"]
    ]
    const { attempt, send } = await setUp(() => new Response("Sign in", { status: 401, headers }))
    const response = await send(PAGE)
    expect([await response.text(), response.headers.get("www-authenticate"), response.headers.getSetCookie()]).toEqual([
      "Sign in",
      "Basic",
      ["a=1", "b=2"]
    ])
    expect(await attempt(posting(open))).toEqual([401, "ok"])
  })

  it("refuses another site's POST, and takes its own", async () => {
    const { attempt, origin, send } = await setUp()
    for (const headers of [
      { "sec-fetch-site": "cross-site" },
      { "sec-fetch-site": "same-site", origin },
      { origin: "http://127.0.0.1:1" },
      { origin: "http://other.test" },
      { origin: "null" }
    ])
      expect(await attempt(posting(open, headers))).toEqual([403, "ok"])
    for (const headers of [{ origin }, { "sec-fetch-site": "same-origin", origin: "https://proxy.test" }])
      expect((await send(posting(open, headers))).status).toBe(200)
  })

  it("takes only JSON, and only by POST", async () => {
    const { attempt, send } = await setUp()
    for (const type of ["text/plain", "application/x-www-form-urlencoded", "text/plain; x=application/json"])
      expect(await attempt(posting(open, { "content-type": type }))).toEqual([415, "ok"])
    for (const method of ["PUT", "DELETE", "OPTIONS"])
      expect(await attempt({ ...posting(open), method })).toEqual([405, "ok"])
    expect((await send({ method: "PUT" })).headers.get("allow")).toBe("GET, HEAD, POST")
    expect((await send({ method: "POST", headers: JSON_TYPE })).status).toBe(400)
    expect((await send(posting(open, { "content-type": "Application/JSON; charset=utf-8" }))).status).toBe(200)
  })

  const room = 16_384 - JSON.stringify({ ...open, key: "" }).length
  it.each([
    ["k", room, 200],
    ["k", room + 1, 413],
    ["€", 6000, 413]
  ])("answers a key of %s, %i times, with %i", async (letter, count, status) => {
    const { send } = await setUp()
    expect((await send(posting({ ...open, key: letter.repeat(count) }))).status).toBe(status)
  })

  it("protects every answer with its headers", async () => {
    const { send } = await setUp()
    for (const init of [PAGE, undefined, posting(open), posting({}), { method: "PUT" }]) {
      const headers = Object.fromEntries((await send(init)).headers)
      expect(headers).toMatchObject({
        "content-type": `${init === PAGE ? "text/html" : "application/json"}; charset=utf-8`,
        "content-security-policy": expect.stringMatching(/^default-src 'none';.*frame-ancestors 'none'/),
        "x-frame-options": "DENY",
        "x-content-type-options": "nosniff",
        "cache-control": "no-store"
      })
      expect(JSON.stringify(headers)).not.toMatch(/unsafe-|access-control/)
    }
  })
})

describe("authorize", () => {
  it.each<any>([undefined, {}, { authorize: true }])("is required: %j", (options) => {
    for (const make of [adminHandler, adminMiddleware]) expect(() => make([newClient()], options)).toThrow("authorize")
  })

  it.each<any>([
    ["true", 200, () => true],
    ["a promise of true", 200, () => Promise.resolve(true)],
    ["an Effect of true", 200, () => Effect.succeed(true)],
    ["false", 403, () => false],
    ["a promise of false", 403, () => Promise.resolve(false)],
    ["an Effect of false", 403, () => Effect.succeed(false)],
    ["nothing", 403, () => {}],
    ["a string", 403, () => "true"],
    ["an object", 403, () => ({ user: "x" })],
    ["a promise of a Response", 401, () => Promise.resolve(new Response(null, { status: 401 }))],
    ["an Effect of a Response", 401, () => Effect.succeed(new Response(null, { status: 401 }))],
    ["a throw", 500, () => JSON.parse("secret")],
    ["a rejection", 500, () => Promise.reject(new Error("secret"))],
    ["a failed Effect", 500, () => Effect.fail("secret")]
  ])("%s gives %i", async (_, status, authorize) => {
    const client = newClient()
    const { send } = operate([client], authorize)
    for (const init of [PAGE, undefined, posting(open)]) {
      const response = await send(init)
      expect(response.status).toBe(status)
      expect(await response.text()).not.toMatch(status === 200 ? /secret/ : /secret|circuitBreaker/)
    }
    expect(await call(client)).toBe(status === 200 ? "CircuitOpenError" : "ok")
  })
})

it("each page has a nonce of its own", async () => {
  const { send } = operate([newClient()])
  const nonce = async () => {
    const response = await send(PAGE)
    const value = /script-src 'nonce-(.{16,}?)'/.exec(response.headers.get("content-security-policy")!)![1]
    expect(await response.text()).toContain(`<script nonce="${value}"`)
    return value
  }
  expect(await nonce()).not.toBe(await nonce())
})

it("a page on plain HTTP may not change the same host on HTTPS", async () => {
  const { send } = operate([newClient()])
  const from = async (origin) => (await send(posting(open, { origin }), "https://127.0.0.1/admin")).status
  expect([await from("http://127.0.0.1"), await from("https://127.0.0.1")]).toEqual([403, 200])
})

describe("a body that comes in pieces", () => {
  const streaming = (body) => ({ method: "POST", headers: JSON_TYPE, body, duplex: "half" })

  it("is not read to its end if it has none", async () => {
    let pieces = 0
    const body = new ReadableStream({
      pull: (controller) => {
        pieces++
        controller.enqueue(new Uint8Array(1024))
      }
    })
    expect((await operate([newClient()]).send(streaming(body))).status).toBe(413)
    expect(pieces).toBeLessThan(20)
  })

  it("may be cut inside a character", async () => {
    const client = newClient()
    const bytes = [...Buffer.from(JSON.stringify({ ...open, key: "€" }))].map((byte) => Uint8Array.of(byte))
    await operate([client]).send(streaming((ReadableStream as any).from(bytes)))
    expect(await call(client, "€")).toBe("CircuitOpenError")
  })
})
