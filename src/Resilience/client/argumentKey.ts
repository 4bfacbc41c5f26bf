import { digest } from "../../internal/text/digest.ts"
import { invalid } from "../../internal/options/invalid.ts"
import { isRecord } from "../../internal/options/options.ts"
import { uniqueId } from "../../internal/time/random.ts"

const identities = new WeakMap<object, string>()

/** Tells objects apart by identity, also from those of other processes. */
export const identityOf = (value: object): string => {
  let id = identities.get(value)
  if (id === undefined) identities.set(value, (id = uniqueId()))
  return id
}

const LONGEST_TEXT = 128

/** Text that is equal only for equal data. What it cannot see all of, it refuses, since a wrong hit is far worse. */
export const keyOf = (value: unknown, path: string, depth: number = 0, known = new Map<unknown, string>()): string => {
  // A value that is referred to many times is read once, and a long text stands as its digest. No other starts with "#".
  let key = known.get(value)
  if (key !== undefined) return key
  key = textOf(value, path, depth, known)
  if (key.length > LONGEST_TEXT) key = `#${digest(key)}`
  if (typeof value === "object" || key[0] === "#") known.set(value, key)
  return key
}

/** Under Jest, what Node's own modules make has the built-in classes of another realm. */
const inThisRealm = (type: unknown): unknown => {
  if (typeof type !== "function" || !Function.prototype.toString.call(type).endsWith("{ [native code] }")) return type
  return [Date, Map, RegExp, Set].find(({ name }) => name === type.name) ?? type
}

const isBytes = (value: object): value is Uint8Array =>
  ArrayBuffer.isView(value) && (value as Uint8Array)[Symbol.toStringTag] === "Uint8Array"

const textOf = (value: unknown, path: string, depth: number, known: Map<unknown, string>): string => {
  if (typeof value === "string") return JSON.stringify(value)
  if (typeof value === "bigint") return `${value}n`
  if (typeof value === "number") return Object.is(value, -0) ? "-0" : String(value)
  if (value === null || value === undefined || typeof value === "boolean") return String(value)
  if (typeof value === "object" && depth < 32) {
    const list = (items: Iterable<unknown>): string =>
      Array.from(items, (item, index) => keyOf(item, `${path}[${index}]`, depth + 1, known)).join(",")
    if (Array.isArray(value) && Object.keys(value).length === value.length) return `[${list(value)}]`
    if (isRecord(value) && Reflect.ownKeys(value).length === Object.keys(value).length) {
      const keys = Object.keys(value)
      return `{${keys.map((key) => `${JSON.stringify(key)}:${keyOf(value[key], `${path}.${key}`, depth + 1, known)}`).join(",")}}`
    }
    const type = inThisRealm((Object.getPrototypeOf(value) as object | null)?.constructor)
    if (type === Date) return `Date(${(value as Date).getTime()})`
    if (type === URL || type === URLSearchParams || type === RegExp)
      return `${(type as Function).name}(${JSON.stringify((value as URL).toString())})`
    if (type === Map || type === Set) return `${(type as Function).name}(${list(value as Iterable<unknown>)})`
    if (isBytes(value)) return `${value.constructor.name}(${value.join(",")})`
  }
  throw invalid(
    path,
    `a ${typeof value === "object" ? (value.constructor?.name ?? "object") : typeof value}`,
    "plain data without cycles, at most 31 levels deep, to make a cache key from; or pass a function that gives a cacheKey as the second argument of wrap"
  )
}
