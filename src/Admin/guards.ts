/** What keeps other sites, and large bodies, away from the endpoint. */
import type { HeaderReader } from "../Http/headers.ts"

export const LARGEST_BODY = 16_384

/**
 * Whether a browser has sent the request for another site. A browser's own word goes first, since a proxy may have
 * changed the host. A request with neither header is not a browser's.
 */
export const isFromElsewhere = (header: HeaderReader, own: URL | undefined): boolean => {
  const [site, origin] = [header("sec-fetch-site"), header("origin")]
  if (site !== undefined) return site !== "same-origin"
  if (origin === undefined) return false
  if (!URL.canParse(origin)) return true
  const { host, protocol } = new URL(origin)
  // Next.js puts a host of its own in the URL.
  const isOwnHost = host === header("host")?.toLowerCase() || host === own?.host
  return !isOwnHost || (own?.protocol === "https:" && protocol !== "https:")
}

/** Undefined if the body is too large. The rest of it is then left unread. */
export const boundedText = async (
  next: () => Promise<IteratorResult<Uint8Array | string, unknown>>
): Promise<string | undefined> => {
  const decoder = new TextDecoder()
  let [text, size] = ["", 0]
  for (let step = await next(); step.done !== true; step = await next()) {
    if ((size += step.value.length) > LARGEST_BODY) return undefined
    text += typeof step.value === "string" ? step.value : decoder.decode(step.value, { stream: true })
  }
  return text + decoder.decode()
}

/** With a `nonce`, the page's own script and style may run, and the script may call this origin. */
export const securityHeaders = (nonce?: string): Record<string, string> => ({
  "content-security-policy": [
    "default-src 'none'",
    ...(nonce === undefined
      ? []
      : [`script-src 'nonce-${nonce}'`, `style-src 'nonce-${nonce}'`, "connect-src 'self'", "img-src data:"]),
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
    "require-trusted-types-for 'script'"
  ].join("; "),
  "x-frame-options": "DENY",
  "x-content-type-options": "nosniff",
  "referrer-policy": "same-origin",
  "cache-control": "no-store",
  vary: "accept"
})
