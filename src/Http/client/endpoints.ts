import { invalid } from "../../internal/invalid.ts"
import * as O from "../../internal/options.ts"

/** A base URL. Endpoints are tried in order, or if any has a `weight` (default 1), in a random order by weight. */
export type Endpoint = string | { readonly url: string; readonly weight?: number | undefined }

export interface Route {
  /** Without a slash at the end. It is also the key of the endpoint's circuit. */
  readonly base: string
  readonly weight: number | undefined
}

const endpointsKind = O.list(O.either(O.isRecord, O.struct({ url: O.text, weight: O.amount(0) }), O.text))

export const routesOf = (endpoints: unknown): ReadonlyArray<Route> => {
  const routes = endpointsKind.read(endpoints, "endpoints").map((endpoint, index) => {
    const { url = "", weight } = typeof endpoint === "string" ? { url: endpoint, weight: undefined } : endpoint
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
    return { base: parsed.href.replace(/[/?#]+$/, ""), weight }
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
): ReadonlyArray<string> => {
  const weighted = routes.some(({ weight }) => weight !== undefined)
  // The earliest of exponential draws is each endpoint's in proportion to its weight.
  const ranked = routes.map(({ base, weight = 1 }, index) => ({
    base,
    refuses: Number(refuses(base)),
    rank: !weighted ? index : weight === 0 ? Number.MAX_VALUE : -Math.log(1 - random()) / weight
  }))
  return ranked.sort((a, b) => a.refuses - b.refuses || a.rank - b.rank).map(({ base }) => base)
}
