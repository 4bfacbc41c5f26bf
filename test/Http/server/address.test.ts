import { describe, expect, it } from "vitest"
import { addressKey, clientKey } from "../../../src/Http/server/address.ts"

describe("addressKey", () => {
  it.each([
    ["an IPv4 address is its own key", "192.0.2.1", "192.0.2.1"],
    ["without its port", "192.168.100.200:8080", "192.168.100.200"],
    ["or the space around it", " 192.0.2.1 ", "192.0.2.1"],
    ["an IPv4 address mapped into IPv6 is the same client", "::FFFF:192.0.2.1", "192.0.2.1"],
    ["also with a port", "::ffff:192.0.2.1:8080", "192.0.2.1"],
    ["also in brackets", "[::ffff:192.0.2.1]:8080", "192.0.2.1"],
    ["also in hex", "0:0:0:0:0:ffff:c000:2fe", "192.0.2.254"],
    ["so is one that is translated", "::ffff:0:192.0.2.1", "192.0.2.1"],
    ["or behind NAT64", "64:ff9b::192.0.2.1", "192.0.2.1"],
    ["however that is spelt", "[0064:FF9B::C000:201]:80", "192.0.2.1"],
    ["behind a local NAT64, the whole address counts", "64:ff9b:1::c000:201", "64:ff9b:1:0:0:0:c000:201"],
    ["a prefix that is only like those is not one", "64:ff9b::1:0:c000:201", "64:ff9b:0:0::/64"],
    ["an IPv6 address counts as its /64", "2001:db8:1:2:3:4:5:6", "2001:db8:1:2::/64"],
    ["however it is spelt", "2001:0DB8:0001:0002::6", "2001:db8:1:2::/64"],
    ["a gap within the prefix is filled with zeros", "2001:db8::1", "2001:db8:0:0::/64"],
    ["groups after a gap can be part of the prefix", "2001::2:3:4:5:6", "2001:0:0:2::/64"],
    ["a gap at the start", "::1", "0:0:0:0::/64"],
    ["a gap at the end", "2001:db8::", "2001:db8:0:0::/64"],
    ["brackets are dropped", "[2001:db8::1]", "2001:db8:0:0::/64"],
    ["and a port after them", "[2001:db8::1]:8080", "2001:db8:0:0::/64"],
    ["and a zone", "fe80::1%eth0", "fe80:0:0:0::/64"],
    ["an IPv6 address that ends like an IPv4 one is not one", "2001:db8::192.0.2.1", "2001:db8:0:0::/64"],
    ["other text is cut to 100 characters", "x".repeat(150), "x".repeat(100)]
  ])("%s", (_, address, key) => expect(addressKey(address)).toBe(key))

  it.each([
    ["a name", "unknown"],
    ["an IPv4 address with more after it", "192.0.2.1.example"],
    ["a malformed IPv6 address", "1::2::3"],
    ["brackets with more before them", "x[::1]"],
    ["brackets with more after them", "[::1]x"],
    ["text that would make a URL with a path", "::1]/x"],
    ["text that would make a URL with another in its path", "::1]/http://[::2"]
  ])("%s is left as it is", (_, text) => expect(addressKey(text)).toBe(text))
})

describe("clientKey", () => {
  const forwarded = "192.0.2.1, 192.0.2.2, 192.0.2.3"
  it.each([
    ["with no trusted proxy, the header is not read", "127.0.0.1", forwarded, 0, "127.0.0.1"],
    ["behind one, the client is the last entry", "127.0.0.1", forwarded, 1, "192.0.2.3"],
    ["behind two, the one before", "127.0.0.1", forwarded, 2, "192.0.2.2"],
    ["with too few entries, it is the peer", "127.0.0.1", forwarded, 4, "127.0.0.1"],
    ["so it is with no header", "127.0.0.1", undefined, 1, "127.0.0.1"],
    ["or a blank entry", "127.0.0.1", "192.0.2.1, ", 1, "127.0.0.1"],
    ["an entry is keyed as any address is", "127.0.0.1", "[2001:db8::1]:80", 1, "2001:db8:0:0::/64"],
    ["clients with no address share one key", undefined, undefined, 0, "unknown"]
  ])("%s", (_, peer, header, proxies, key) => expect(clientKey(peer, header, proxies)).toBe(key))
})
