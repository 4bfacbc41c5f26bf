import { afterEach, beforeEach, describe, expect, it, vi } from "vitest"
import { codeOf, isNetworkError, neverLeft } from "../../../src/Http/client/transportErrors.ts"

const wrapped = (cause) => new TypeError("fetch failed", { cause })
const tunnel = (status) =>
  wrapped({ code: "UND_ERR_ABORTED", message: `Proxy response (${status}) !== 200 when HTTP Tunneling` })
const deno = (url, text) => new TypeError(`error sending request for url (${url}): client error (Connect): ${text}`)
const nested = (depth, wrap, error) => (depth === 0 ? error : nested(depth - 1, wrap, wrap(error)))
const all = (...errors) => new AggregateError(errors)

describe("codeOf", () => {
  const reset = { code: "ECONNRESET" }
  it.each([
    ["an error's own code", reset, "ECONNRESET"],
    ["the code of its cause", wrapped(reset), "ECONNRESET"],
    ["the outermost code", { code: "UND_ERR_SOCKET", cause: reset }, "UND_ERR_SOCKET"],
    ["a numeric code is looked past", { code: 23, cause: reset }, "ECONNRESET"],
    ["of several addresses, the first with a code", all({ code: 23 }, reset, { code: "EPIPE" }), "ECONNRESET"],
    ["an empty list of errors hides nothing", { ...reset, errors: [] }, "ECONNRESET"],
    ["nor does an errors field that is no list", { ...reset, errors: "two" }, "ECONNRESET"],
    ["eight causes deep", nested(8, wrapped, reset), "ECONNRESET"],
    ["but no deeper", nested(9, wrapped, reset), undefined],
    ["nor deeper through lists", nested(9, all, reset), undefined],
    ["text has none", "ECONNRESET", undefined],
    ["null has none", null, undefined]
  ])("%s", (_, error, code) => expect(codeOf(error)).toBe(code))
})

describe("isNetworkError", () => {
  it.each([
    "ECONNRESET",
    "ECONNREFUSED",
    "ECONNABORTED",
    "EPIPE",
    "ETIMEDOUT",
    "ENOTFOUND",
    "EAI_AGAIN",
    "ENETUNREACH",
    "ENETDOWN",
    "EHOSTUNREACH",
    "EHOSTDOWN",
    "EADDRNOTAVAIL",
    "UND_ERR_SOCKET",
    "UND_ERR_CONNECT_TIMEOUT",
    "UND_ERR_HEADERS_TIMEOUT",
    "UND_ERR_INFO",
    "UND_ERR_PRX_CONN",
    "ERR_HTTP2_GOAWAY_SESSION",
    "ERR_HTTP2_STREAM_ERROR",
    "ERR_HTTP2_SESSION_ERROR",
    "ERR_HTTP2_STREAM_CANCEL",
    "ConnectionRefused",
    "ConnectionClosed",
    "FailedToOpenSocket"
  ])("the code %s is one", (code) => expect(isNetworkError(wrapped({ code }))).toBe(true))

  it.each([
    "Failed to fetch",
    "fetch failed",
    "NetworkError when attempting to fetch resource.",
    "Load failed",
    "Network request failed",
    "Network connection lost."
  ])("the bare message %s is one", (message) => expect(isNetworkError(new TypeError(message))).toBe(true))

  it.each([
    ["a certificate error is none, whatever its wrapper says", wrapped({ code: "CERT_HAS_EXPIRED" }), false],
    ["a bad port is none", wrapped(new Error("bad port")), false],
    ["a code that only starts like one is none", { code: "EPIPELINE" }, false],
    ["nor is a code that only ends like one", { code: "APP_EPIPE" }, false],
    ["nor a message that only mentions one", new Error("Our job failed to fetch a row"), false],
    ["text is none", "fetch failed", false],
    ["a proxy that cannot reach the server is one", tunnel(502), true],
    ["one that wants a password is none", tunnel(407), false],
    ["Deno's refused connection is one", deno("http://api.test/", "tcp connect error: refused (os error 111)"), true],
    ["so is a bare reset", new TypeError("Connection reset by peer (os error 104)"), true],
    ["its certificate error is none", deno("https://api.test/", "invalid peer certificate: Expired"), false],
    ["a cause that is text is passed over", wrapped("reset"), true],
    ["one address with a network error is enough", all({ code: "EACCES" }, { code: "ECONNREFUSED" }), true]
  ])("%s", (_, error, network) => expect(isNetworkError(error)).toBe(network))
})

describe("neverLeft", () => {
  // No name is ever looked up: this stands in for the resolver, and gives a list only if it is asked for one.
  const lookup = vi.fn(async (host, options) => {
    if (host !== "api.test") throw new Error("ENOTFOUND")
    return options.all ? [{ address: "127.0.0.1" }, { address: "::1" }] : { address: "127.0.0.1" }
  })
  beforeEach(() => {
    lookup.mockClear()
    vi.spyOn(process, "getBuiltinModule").mockImplementation((id) =>
      id === "node:dns/promises" ? { lookup } : undefined
    )
  })
  afterEach(() => void vi.restoreAllMocks())

  const refused = (address, port = 80) => ({ code: "ECONNREFUSED", syscall: "connect", address, port })
  const unknown = (hostname, code = "ENOTFOUND") => ({ code, syscall: "getaddrinfo", hostname })

  it.each([
    ["the URL's name was not found", unknown("api.test"), "http://api.test"],
    ["the resolver was down", unknown("api.test", "EAI_AGAIN"), "http://api.test"],
    ["its address refused, on http's port", refused("127.0.0.1"), "http://127.0.0.1"],
    ["its address refused, on https's port", refused("127.0.0.1", 443), "https://127.0.0.1"],
    ["its address refused, on the URL's own port", refused("127.0.0.1", 8080), "https://127.0.0.1:8080"],
    ["its IPv6 address refused", refused("::1"), "http://[::1]"]
  ])("yes, with no lookup, if %s", async (_, error, url) =>
    expect([await neverLeft(wrapped(error), new URL(url)), lookup.mock.calls]).toEqual([true, []])
  )

  it.each([
    ["yes, if every address of the name refused", all(refused("::1"), refused("127.0.0.1")), true],
    ["no, if another name was not found, as after a redirect", unknown("other.test"), false],
    ["no, if the name is there with another code", unknown("api.test", "ECONNRESET"), false],
    ["no, if only one of the errors is a failed lookup", all(unknown("api.test"), { code: "EPIPE" }), false],
    ["no, if another address refused", refused("127.0.0.2"), false],
    ["no, if one of the addresses is another's", all(refused("::1"), refused("127.0.0.2")), false],
    ["no, if another port refused", refused("127.0.0.1", 81), false],
    ["no, if one of the ports is another", all(refused("::1"), refused("127.0.0.1", 81)), false],
    ["no, if the connection was made", { ...refused("127.0.0.1"), code: "ECONNRESET", syscall: "read" }, false],
    ["no, if the error says nothing", "refused", false]
  ])("%s", async (_, error, never) => expect(await neverLeft(error, new URL("http://api.test"))).toBe(never))

  const timedOut = (text) => ({ code: "UND_ERR_CONNECT_TIMEOUT", message: `Connect Timeout Error${text}` })
  const stream = (name) => ({
    code: "ERR_HTTP2_STREAM_ERROR",
    message: `Stream closed with error code NGHTTP2_${name}`
  })
  const seen = (known, ...origins) => ({ known, origins: new Set(origins) })

  it.each<any>([
    [
      "yes, if its own connection timed out",
      timedOut(" (attempted address: api.test:80, timeout: 9ms)"),
      undefined,
      true
    ],
    ["also at an IPv6 address", timedOut(" (attempted addresses: [::1]:80, 127.0.0.1:80)"), undefined, true],
    ["no, if another's did", timedOut(" (attempted address: other.test:80, timeout: 9ms)"), undefined, false],
    ["yes, for a timeout that names no address", timedOut(""), undefined, true],
    ["yes, if a proxy refused the tunnel", tunnel(502), undefined, true],
    ["yes, for a refused stream", stream("REFUSED_STREAM"), undefined, true],
    ["unless anything was redirected meanwhile", stream("REFUSED_STREAM"), seen(false, "http://other.test"), false],
    ["no, for a stream that broke", stream("INTERNAL_ERROR"), undefined, false],
    ["nor for other errors with those words", { code: "EPIPE", message: "REFUSED_STREAM" }, undefined, false],
    [
      "yes, if a proxy is down and there was no redirect",
      refused("127.0.0.9", 3128),
      seen(true, "http://b.test"),
      true
    ],
    ["no, if its own origin redirected", refused("127.0.0.1"), seen(true, "http://api.test"), false],
    ["yes, if Deno could not connect to the URL", deno("http://api.test/", "tcp connect error"), undefined, true],
    ["no, if to another", deno("http://api.test/moved", "tcp connect error"), undefined, false]
  ])("%s", async (_, error, redirects, never) =>
    expect(await neverLeft(error, new URL("http://api.test/#part"), redirects)).toBe(never)
  )

  it("no, if the name cannot be looked up now", async () =>
    expect(await neverLeft(refused("127.0.0.1"), new URL("http://gone.test"))).toBe(false))

  it.each([
    ["no process", undefined],
    ["no built-in modules", {}],
    ["no resolver", { getBuiltinModule: () => undefined }]
  ])("no, for a name on a runtime with %s", async (_, runtime) => {
    const url = new URL("http://api.test")
    vi.stubGlobal("process", runtime)
    const answer = neverLeft(refused("127.0.0.1"), url)
    vi.unstubAllGlobals()
    expect(await answer).toBe(false)
  })
})
