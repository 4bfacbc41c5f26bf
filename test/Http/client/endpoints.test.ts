import { describe, expect, it } from "vitest"
import { pathWithin, routesOf } from "../../../src/Http/client/endpoints.ts"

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
