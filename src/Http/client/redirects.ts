/**
 * `fetch` takes every header but a few through a redirect to another origin. So where a header is meant for some origins
 * only, we follow the redirects ourselves, by the Fetch standard's rules.
 */
import type { Confined } from "./endpoints.ts"
import { asInit, isRequest } from "./fetchRequest.ts"
import { overriding, release } from "./fetchResponse.ts"
import { isRedirect, turnsIntoGet } from "./rules.ts"

const MOST_REDIRECTS = 20
const ORIGIN_HEADERS = ["authorization", "cookie", "host", "proxy-authorization"]
const BODY_HEADERS = ["content-encoding", "content-language", "content-length", "content-location", "content-type"]

/** An endpoint's own headers, less those that every `fetch` keeps to their origin. */
export const confinedTo = (base: string, names: ReadonlyArray<string>): ReadonlyArray<Confined> =>
  names
    .filter((name) => name !== "authorization")
    .map((name) => ({ name, allows: ({ origin }) => origin === new URL(base).origin }))

const targetOf = (location: string, from: URL): URL => {
  // A header's value has one character for each byte.
  const escaped = location.replace(/[\x80-\xff]/g, (byte) => `%${byte.charCodeAt(0).toString(16).toUpperCase()}`)
  const url = URL.canParse(escaped, from) ? new URL(escaped, from) : undefined
  if (url === undefined || !/^https?:$/.test(url.protocol) || url.username + url.password !== "")
    throw new TypeError("The request was redirected to a URL that fetch does not allow")
  return url
}

const without = (given: HeadersInit | undefined, names: ReadonlyArray<string>): Headers => {
  const headers = new Headers(given)
  for (const name of names) headers.delete(name)
  return headers
}

const initAfter = (status: number, init: RequestInit, dropped: ReadonlyArray<string>): RequestInit => {
  const isGet = turnsIntoGet(status, init.method ?? "GET")
  const headers = without(init.headers, isGet ? [...dropped, ...BODY_HEADERS] : dropped)
  if (isGet) return { ...init, headers, method: "GET", body: null }
  if (init.body instanceof ReadableStream || Symbol.asyncIterator in Object(init.body))
    throw new TypeError("The request was redirected, and its body cannot be sent again")
  return { ...init, headers }
}

/** `send`, but no redirect takes a `confined` header where it does not belong. */
export const confining =
  (send: typeof fetch, confined: ReadonlyArray<Confined>): typeof fetch =>
  async (input, own = {}) => {
    const barredFrom = (url: URL): Array<string> =>
      confined.filter(({ allows }) => !allows(url)).map(({ name }) => name)
    let url = new URL(isRequest(input) ? input.url : input)
    // An `intercept` may have changed the URL.
    const barred = barredFrom(url)
    const given = barred.length === 0 ? own : { ...own, headers: without(own.headers, barred) }
    let init = isRequest(input) ? asInit(input, given) : given
    if ((init.redirect ?? "follow") !== "follow") return send(input, given)
    let response = await send(input, { ...given, redirect: "manual" })
    for (let hops = 0; ; hops++) {
      if (response.type === "opaqueredirect")
        throw new TypeError("The request was redirected, and a browser cannot keep its headers from another origin")
      const location = isRedirect(response.status) ? response.headers.get("location") : null
      if (location === null) return hops === 0 ? response : overriding(response, { redirected: true })
      release(response)
      if (hops === MOST_REDIRECTS) throw new TypeError("The request was redirected too often")
      const next = targetOf(location, url)
      init = initAfter(response.status, init, [
        ...barredFrom(next),
        ...(next.origin === url.origin ? [] : ORIGIN_HEADERS)
      ])
      url = next
      response = await send(url.href, { ...init, redirect: "manual" })
    }
  }
