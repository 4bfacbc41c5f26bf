import { invalid } from "../../internal/options/invalid.ts"
import * as O from "../../internal/options/options.ts"

/** A base URL. Endpoints are tried in order, or if any has a `weight` (default 1), in a random order by weight. */
export type Endpoint =
  | string
  | {
      readonly url: string
      readonly weight?: number | undefined
      /** Sent to this endpoint alone, in place of the request's own. `null` keeps a header from it. */
      readonly headers?: Readonly<Record<string, string | null>> | undefined
    }

/** By name, in lower case. `null` removes the header. */
export type HeaderChanges = ReadonlyArray<readonly [name: string, value: string | null]>

/** Where one try goes. */
export interface EndpointTry {
  readonly url: string
  readonly headers: HeaderChanges
}

export interface Route {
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

export const routesOf = (endpoints: unknown): ReadonlyArray<Route> => {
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
export const pathWithin = (routes: ReadonlyArray<Route>, url: string): string | undefined => {
  if (url.startsWith("/")) return url
  const href = URL.canParse(url) ? new URL(url).href : url
  const bases = routes
    .map(({ base }) => base)
    .filter((base) => href.startsWith(base) && /^(?:[/?#]|$)/.test(href.slice(base.length)))
  return bases.length === 0 ? undefined : href.slice(Math.max(...bases.map((base) => base.length)))
}

/** The order of one request's tries. Endpoints that would refuse it come last. */
export const orderOf = (
  routes: ReadonlyArray<Route>,
  random: () => number,
  refuses: (base: string) => boolean
): ReadonlyArray<Route> => {
  const weighted = routes.some(({ weight }) => weight !== undefined)
  // The earliest of exponential draws is each endpoint's in proportion to its weight.
  const ranked = routes.map((route, index) => {
    const { base, weight = 1 } = route
    const rank = !weighted ? index : weight === 0 ? Number.MAX_VALUE : -Math.log(1 - random()) / weight
    return { route, rank, refuses: Number(refuses(base)) }
  })
  return ranked.sort((a, b) => a.refuses - b.refuses || a.rank - b.rank).map(({ route }) => route)
}
