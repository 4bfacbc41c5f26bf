import { describe, expect, it } from "vitest"
import { orderOf, pathWithin, routesOf } from "../../../src/Http/client/endpoints.ts"

describe("routesOf", () => {
  it.each([
    ["text is a base with no weight", "http://a.test/v1", "http://a.test/v1", undefined],
    ["a record brings its weight", { url: "https://a.test/v1", weight: 3 }, "https://a.test/v1", 3],
    ["a base is normalised", "HTTPS://A.test:443", "https://a.test", undefined],
    ["it loses all slashes at its end", "https://a.test/v1//", "https://a.test/v1", undefined],
    ["and an empty query and fragment", "https://a.test/v1/?#", "https://a.test/v1", undefined]
  ])("%s", (_, endpoint, base, weight) => expect(routesOf([endpoint])).toEqual([{ base, weight }]))

  it.each([
    ["text that is no URL", "a.test", '"not a URL"'],
    ["a record with no URL", { weight: 1 }, '"not a URL"'],
    ["another protocol", "ftp://a.test", '"ftp://a.test"'],
    ["a protocol that ends in http", "git+http://a.test", '"null"'],
    ["a user name", "https://user@a.test", '"https://a.test"'],
    ["a password", "https://:secret@a.test", '"https://a.test"'],
    ["a query", "https://a.test/v1?token=secret", '"https://a.test"'],
    ["a fragment", "https://a.test/v1#secret", '"https://a.test"']
  ])("refuses %s, and shows no more than the origin", (_, endpoint, value) =>
    expect(() => routesOf(["https://b.test", endpoint])).toThrow(
      `Invalid option endpoints[1] = ${value}: expected an http or https URL with no credentials, query or fragment`
    )
  )

  it.each([
    [
      "headers that are a list",
      [{ url: "https://a.test", headers: [["a", "secret"]] }],
      'endpoints[0].headers = "(hidden)"'
    ],
    [
      "a bad header name",
      [{ url: "https://a.test", headers: { "a b": "secret" } }],
      '= "(hidden)": expected a name and a value'
    ],
    ["a line break", [{ url: "https://a.test", headers: { a: "secret\n" } }], 'endpoints[0].headers.a = "(hidden)"'],
    [
      "a header whose value is missing",
      [{ url: "https://a.test", headers: { a: undefined } }],
      "Missing option endpoints[0].headers.a"
    ],
    ["an empty list", [], "Invalid option endpoints = []: expected at least one endpoint"],
    ["a negative weight", [{ url: "https://a.test", weight: -1 }], "Invalid option endpoints[0].weight = -1"]
  ])("refuses %s", (_, endpoints, message) => expect(() => routesOf(endpoints)).toThrow(message))
})

describe("pathWithin", () => {
  const routes = ["https://a.test/v1", "https://b.test", "https://b.test/v2"].map((base) => ({ base, weight: 1 }))
  it.each([
    ["a path is itself", "/users/7", "/users/7"],
    ["a URL under an endpoint gives the rest", "https://a.test/v1/users?id=7", "/users?id=7"],
    ["the endpoint itself gives nothing more", "https://a.test/v1", ""],
    ["a query may follow it directly", "https://a.test/v1?id=7", "?id=7"],
    ["the URL is normalised first", "HTTPS://A.test:443/v1/users", "/users"],
    ["the longest endpoint is taken off", "https://b.test/v2/users", "/users"],
    ["a longer segment is not under it", "https://a.test/v10/users", undefined],
    ["nor is a longer host", "https://b.test.other.test/users", undefined],
    ["nor a path that climbs out", "https://a.test/v1/../admin", undefined],
    ["nor another host", "https://c.test/v1/", undefined],
    ["nor text that is no URL", "users", undefined]
  ])("%s", (_, url, path) => expect(pathWithin(routes, url)).toBe(path))
})

describe("orderOf", () => {
  const none = undefined
  it.each([
    ["without weights, as listed", [none, none, none], [0.9, 0.5, 0.1], "", "abc"],
    ["those that would refuse come last, as listed", [none, none, none], [], "ab", "cab"],
    ["with equal weights, by their draws", [1, 1, 1], [0.9, 0.1, 0.5], "", "bca"],
    ["a greater weight wins an equal draw", [1, 3, 2], [0.5, 0.5, 0.5], "", "bca"],
    ["one weight gives the others a weight of 1", [0.5, none, 2], [0.5, 0.5, 0.5], "", "cba"],
    ["a weight of 0 comes last, even with the best draw", [0, 1, 1], [0, 0, 0], "", "bca"],
    ["but before one that would refuse", [5, 0, 1], [0.5, 0.5, 0.5], "a", "cba"]
  ])("%s", (_, weights, draws, refusing, order) => {
    const routes = weights.map((weight, index) => ({ base: "abc"[index]!, weight }))
    let drawn = 0
    const random = () => draws[drawn++]!
    expect(
      orderOf(routes, random, (base) => refusing.includes(base))
        .map(({ base }) => base)
        .join("")
    ).toBe(order)
  })

  it("a weight of 3 against 1 comes first for three in four pairs of draws", () => {
    const routes = [3, 1].map((weight) => ({ base: String(weight), weight }))
    const grid = Array.from({ length: 50 }, (_, index) => (index + 0.5) / 50)
    const firsts = grid.flatMap((first) =>
      grid.map((second) => {
        const draws = [first, second]
        const random = () => draws.shift()!
        return orderOf(routes, random, () => false)[0]!.base
      })
    )
    expect(firsts.filter((base) => base === "3").length / firsts.length).toBeCloseTo(0.75, 2)
  })
})
