import { invalid } from "../../internal/options/invalid.ts"
import * as O from "../../internal/options/options.ts"

/** A base URL. Endpoints are tried in order, or if any has a `weight` (default 1), in a random order by weight. */
export type Endpoint =
  | string
  | {
      /** The base URL. Required. */
      readonly url: string
      /** Its share of the first tries, against the other weights. Default: 1. */
      readonly weight?: number | undefined
      /** Sent to this endpoint alone, in place of the request's own. `null` keeps a header from it. Default: none. */
      readonly headers?: Readonly<Record<string, string | null>> | undefined
    }

/** By name, in lower case. `null` removes the header. */
export type HeaderChanges = ReadonlyArray<readonly [name: string, value: string | null]>

/** A header, and the URLs that may be sent it. */
export interface Confined {
  readonly name: string
  readonly allows: (url: URL) => boolean
}

/** What is changed in a request for one try. */
export interface TryChanges {
  /** Set if the try goes to an endpoint. */
  readonly url: string | undefined
  readonly headers: HeaderChanges
  readonly confined: ReadonlyArray<Confined>
}

export interface Destination {
  /** Without a slash at the end. It is also the key of the endpoint's circuit. */
  readonly base: string
  readonly weight: number | undefined
  readonly headers?: HeaderChanges | undefined
}

/** Its errors never quote a value, which may be a credential. */
const headers: O.Kind<HeaderChanges> = {
  shape: O.dictionary(O.text).shape,
  read: (given, path) => {
    if (!O.isRecord(given)) throw invalid(path, "(hidden)", "a plain object of header names and values")
    return Object.entries(given).map(([name, value]) => {
      const isValid = value === null || (typeof value === "string" && /^[\t\x20-\x7e\x80-\xff]*$/.test(value))
      if (isValid && /^[\w!#$%&'*+.^`|~-]+$/.test(name)) return [name.toLowerCase(), value] as const
      throw invalid(
        O.at(path, name),
        value === undefined ? value : "(hidden)",
        "a name and a value that HTTP allows, or null"
      )
    })
  }
}

const endpointsKind = O.list(O.either(O.isRecord, O.struct({ url: O.text, weight: O.amount(0), headers }), O.text))

export const routesOf = (endpoints: unknown): ReadonlyArray<Destination> => {
  const routes = endpointsKind.read(endpoints, "endpoints").map((endpoint, index) => {
    const { url = "", ...rest } = typeof endpoint === "string" ? { url: endpoint } : endpoint
    const parsed = URL.canParse(url) ? new URL(url) : undefined
    if (
      parsed === undefined ||
      !/^https?:$/.test(parsed.protocol) ||
      parsed.username + parsed.password + parsed.search + parsed.hash !== ""
    ) {
      throw invalid(
        `endpoints[${index}]`,
        parsed?.origin ?? "not a URL",
        "an http or https URL with no credentials, query or fragment"
      )
    }
    return { base: parsed.href.replace(/[/?#]+$/, ""), weight: undefined, ...rest }
  })
  if (routes.length === 0) throw invalid("endpoints", endpoints, "at least one endpoint")
  return routes
}

/** The part of `url` to put after each endpoint. Undefined for a URL that is not theirs, which must not be sent to them. */
export const pathWithin = (routes: ReadonlyArray<Destination>, url: string): string | undefined => {
  if (url.startsWith("/")) return url
  const href = URL.canParse(url) ? new URL(url).href : url
  const bases = routes
    .map(({ base }) => base)
    .filter((base) => href.startsWith(base) && /^(?:[/?#]|$)/.test(href.slice(base.length)))
  return bases.length === 0 ? undefined : href.slice(Math.max(...bases.map((base) => base.length)))
}

/** Reads a control's key. A URL stands for its endpoint, or else its origin, unless requests have that very key. So does a known host. */
export const keyFor = (
  given: unknown,
  known: () => ReadonlyArray<string>,
  routes: ReadonlyArray<Destination> = []
): unknown => {
  const text = given instanceof URL ? given.href : given
  if (typeof text !== "string" || known().includes(text)) return text
  if (!/^https?:\/\//i.test(text) || !URL.canParse(text))
    return known().find((key) => URL.canParse(key) && new URL(key).host === text.toLowerCase()) ?? text
  const { href, origin } = new URL(text)
  const path = pathWithin(routes, href)
  if (path !== undefined) return href.slice(0, href.length - path.length)
  const [only, ...others] = routes.filter(({ base }) => new URL(base).origin === origin)
  return only !== undefined && others.length === 0 ? only.base : origin
}
