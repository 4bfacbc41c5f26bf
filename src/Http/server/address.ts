/** Addresses with these prefixes end in an IPv4 address: mapped, translated (RFC 2765), and behind NAT64 (RFC 6052). */
const IPV4_PREFIXES = ["0:0:0:0:0:ffff", "0:0:0:0:ffff:0", "64:ff9b:0:0:0:0"]

/** One client's key. A subscriber usually has a whole IPv6 /64, so that counts as one address. */
export const addressKey = (text: string): string => {
  const address = text.trim().slice(0, 100)
  const v4 = /^(?:::ffff:)?(\d{1,3}(?:\.\d{1,3}){3})(?::\d+)?$/i.exec(address)
  if (v4 !== null) return v4[1]!
  const url = `http://[${(/^\[(.*)\](?::\d+)?$/.exec(address)?.[1] ?? address).replace(/%.*$/, "")}]`
  if (!/^http:\/\/\[[\da-f:.]+\]$/i.test(url) || !URL.canParse(url)) return address
  const [head = [], tail = []] = new URL(url).hostname
    .slice(1, -1)
    .split("::")
    .map((part) => part.split(":").filter(Boolean))
  const groups = [...head, ...Array.from({ length: 8 - head.length - tail.length }, () => "0"), ...tail]
  const whole = groups.join(":")
  // A network's own translator may put the IPv4 address anywhere after this prefix (RFC 8215).
  if (whole.startsWith("64:ff9b:1:")) return whole
  if (!IPV4_PREFIXES.includes(groups.slice(0, 6).join(":"))) return `${groups.slice(0, 4).join(":")}::/64`
  return groups
    .slice(6)
    .flatMap((group) => [parseInt(group, 16) >> 8, parseInt(group, 16) & 255])
    .join(".")
}

/** Each trusted proxy appends its own peer to `X-Forwarded-For`. Entries to the left of theirs come from the client, which can forge them. */
export const clientKey = (
  peer: string | undefined,
  forwardedFor: string | undefined,
  trustedProxies: number
): string => {
  const forwarded = trustedProxies === 0 ? undefined : forwardedFor?.split(",").at(-trustedProxies)
  return addressKey(forwarded?.trim() || peer || "unknown")
}
