/**
 * `fetch` follows redirects unseen, but undici, which is Node's, reports each hop on a diagnostics channel. That tells a
 * request that never left from one that was delivered and then redirected to somewhere that failed.
 */
import { builtinModule } from "../../internal/platform/asyncContext.ts"
import { ON_WORKERS } from "../../internal/platform/workers.ts"
import { isRedirect, turnsIntoGet } from "./rules.ts"
import type { Redirects } from "./transportErrors.ts"

interface Hop {
  readonly request: { readonly origin: unknown; readonly method: string }
  readonly response?: { readonly statusCode: number }
}

interface Channels {
  subscribe(name: string, listener: (hop: Hop) => void): void
  unsubscribe(name: string, listener: (hop: Hop) => void): void
}

interface RedirectWatch extends Redirects {
  readonly origin: string
  readonly method: string
  known: boolean
  readonly origins: Set<string>
  readonly turned: Set<string>
}

const watches = new Set<RedirectWatch>()
/** The watches that have yet to see their request. */
const unseen = new Set<RedirectWatch>()

const originOf = ({ request }: Hop): string => String(request.origin).replace(/\/$/, "")

const listeners: Readonly<Record<string, (hop: Hop) => void>> = {
  "undici:request:create": (hop) => {
    for (const watch of unseen) {
      if (watch.origin === originOf(hop) && watch.method === hop.request.method.toUpperCase())
        watch.known = unseen.delete(watch)
    }
  },
  "undici:request:headers": (hop) => {
    const [{ statusCode }, method] = [hop.response!, hop.request.method.toUpperCase()]
    if (!isRedirect(statusCode)) return
    for (const watch of watches) {
      if (watch.method !== method) continue
      watch.origins.add(originOf(hop))
      if (turnsIntoGet(statusCode, method)) watch.turned.add(originOf(hop))
    }
  }
}

/** Watches until the returned function is called. Other requests' redirects are seen too, which only errs on the safe side. */
export const watchRedirects = (url: URL, method: string): (() => Redirects) => {
  const channels = ON_WORKERS ? undefined : builtinModule<Channels>("node:diagnostics_channel")
  const watch: RedirectWatch = {
    origin: url.origin,
    method: method.toUpperCase(),
    known: false,
    origins: new Set(),
    turned: new Set()
  }
  if (channels === undefined) return () => watch
  const each = (action: keyof Channels): void =>
    Object.entries(listeners).forEach(([name, listener]) => channels[action](name, listener))
  if (watches.size === 0) each("subscribe")
  watches.add(watch)
  unseen.add(watch)
  return () => {
    unseen.delete(watch)
    if (watches.delete(watch) && watches.size === 0) each("unsubscribe")
    return watch
  }
}

/**
 * Whether a response may answer the GET that followed a request to `url`, and not that request. `isRedirected` is what the
 * response itself says.
 */
export const mayAnswerAnother = (
  isRedirected: boolean | undefined,
  url: URL | undefined,
  seen?: Redirects
): boolean => {
  if (isRedirected === false || seen?.known !== true) return isRedirected === true
  return isRedirected === true ? seen.turned.size > 0 : seen.turned.has(url!.origin)
}
