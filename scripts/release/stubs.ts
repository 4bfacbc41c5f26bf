/** The code that stands in for a release's internals, and how to recognise its errors. */

const NAME = "NotPublicError"

/** A module with these exports, each of which throws at any use. */
export const stubOf = (file: string, names: ReadonlyArray<string>): string => `
const stub = (name) => {
  const refuse = () => { throw Object.assign(new Error(name + " of ${file} is not public"), { name: "${NAME}" }) }
  return new Proxy(function () {}, new Proxy({}, { get: () => refuse }))
}
${names.map((name) => `export const ${name} = stub("${name}")`).join("\n")}
`

export const SETUP_FILE = "guard-source.js"

/** A setup file after which reading the text of a file in `src` throws, as using a stub does. */
export const sourceGuard = `
import fs from "node:fs"
import { syncBuiltinESMExports } from "node:module"
import { resolve, sep } from "node:path"
import { fileURLToPath } from "node:url"

const { readFileSync } = fs
fs.readFileSync = (file, options) => {
  const path = file instanceof URL ? fileURLToPath(file) : file
  if (typeof path === "string" && resolve(path).startsWith(resolve("src") + sep))
    throw Object.assign(new Error("The text of " + path + " is not public"), { name: "${NAME}" })
  return readFileSync(file, options)
}
syncBuiltinESMExports()
`

/**
 * Whether this is a stub's error, or was caused by one, as when `vi.mock` fails. A failed assertion that only quotes
 * a stub's error does not count, since it may show a second difference too.
 */
export const isFromStub = (error: unknown): boolean =>
  typeof error === "object" && error !== null && ((error as Error).name === NAME || isFromStub((error as Error).cause))
