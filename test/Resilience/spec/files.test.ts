import { describe, expect, it } from "vitest"
import { InvalidOptionsError, PoliciesConfig, Spec } from "../../../src/index.ts"

const utf16 = (text) => Buffer.from(text, "utf16le")
const forms = {
  text: (text) => text,
  "text with a mark": (text) => `\uFEFF${text}`,
  "UTF-8": (text) => new TextEncoder().encode(text),
  "UTF-8 with a mark and CRLF": (text) => Buffer.from(`\uFEFF${text.replaceAll("\n", "\r\n")}`),
  "an ArrayBuffer": (text) => new TextEncoder().encode(text).buffer,
  "UTF-16LE": (text) => utf16(`\uFEFF${text}`),
  "UTF-16BE": (text) => utf16(`\uFEFF${text}`).swap16(),
  "UTF-16 with no mark": utf16
}
const json = '{\n"name": "café",\n"retry": { "retries": 3 }\n}'
const env =
  'APP_NAME="café" # the name\n\n# a comment\nexport APP_RETRY_RETRIES = 3\nKEY="-----BEGIN\nAPP_TIMEOUT=9s\n-----END"\n'

describe("a configuration file", () => {
  it.each(Object.entries(forms))("is read as %s", (_, save) => {
    const expected = { name: "café", retry: { retries: 3 } }
    expect([Spec.decode(save(json)), Spec.fromEnv("APP", save(env))]).toEqual([expected, expected])
  })

  it.each([
    [() => Spec.fromEnv("APP", utf16(env).toString(), {}), "read it without an encoding"],
    [() => Spec.decode(Buffer.from(json, "latin1")), "unknown encoding, at line 2"],
    [() => Spec.fromEnv("APP", Buffer.from(env, "latin1")), "unknown encoding, at line 1"],
    [() => Spec.decode('{\n"a": "SECRET",\n}'), "not JSON, at line 3"],
    [() => Spec.decode("SECRET"), "not JSON"],
    [() => Spec.decode(new Uint8Array()), "empty"],
    [() => Spec.fromEnv("APP", '\nAPP_NAME="SECRET'), "at line 2"],
    [() => Spec.fromEnv("APP", { APP_PASSWORD: "SECRET" }), "APP_PASSWORD"],
    [() => Spec.fromEnv("APP", { APP_NAME_PASSWORD: "SECRET" }), "APP_NAME_PASSWORD"],
    [() => Spec.fromEnv("APP", { APP: "SECRET" }), "under the prefix"],
    [() => Spec.fromEnv("APP", { [`APP_FALLBACK${"_A".repeat(5000)}`]: "SECRET" }), "at most 40 parts"],
    ...["set APP_NAME=SECRET", '$env:APP_NAME="SECRET"', '- "APP_NAME=SECRET"', "app_name=SECRET"].map(
      (line): [() => unknown, string] => [() => Spec.fromEnv("APP", line, {}), "at line 1"]
    ),
    [() => Spec.fromEnv("APP", { APP_RATE_LIMIT_LIMITS_99999_LIMIT: "1" }), "index"],
    [() => Spec.fromEnv("APP", { APP_CACHE_STORE: "redis://u:SECRET@localhost" }), "cache.store"],
    [() => Spec.decode({ cache: { store: { password: "SECRET" } } }), "cache.store"],
    [() => Spec.decode({ cache: [{ store: { password: "SECRET" } }] }), "cache"],
    [() => Spec.decode({ database: { password: "SECRET" } }), "database"],
    [() => PoliciesConfig.fromEnv("APP", { APP_POLICIES_PASSWORD: "SECRET" }), "APP_POLICIES_PASSWORD"]
  ])("is refused with the cause, and none of its secrets, case %#", (read, cause) => {
    expect(read).toThrow(InvalidOptionsError)
    expect(read).toThrow(cause)
    expect(read).not.toThrow("SECRET")
  })
})
