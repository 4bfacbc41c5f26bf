import type { StoreId } from "../index.ts"

const escape = (unit: string): string => `%${unit.charCodeAt(0).toString(16).padStart(4, "0")}`

/** Works on UTF-16 code units, since UTF-8 would turn every lone surrogate into the same bytes. */
export const encode = (text: string): string => (/^[\w.@/-]*$/.test(text) ? text : text.replace(/[^\w.@/-]/g, escape))

export const decode = (text: string): string =>
  text.replace(/%([0-9a-f]{4})/g, (_, hex: string) => String.fromCharCode(parseInt(hex, 16)))

export type Kind = "quota" | "bulkhead" | "lock" | "cache" | "circuits"

/** `<prefix>:v1:<kind>:{<name>:<key>}`. The braces put all keys of one operation in one cluster slot. */
export const keysFor = (prefix: string): ((kind: Kind, id: StoreId) => string) => {
  const start = `${prefix.split(":").map(encode).join(":")}:v1:`
  return (kind, { key, name }) => `${start}${kind}:{${encode(name)}:${encode(key)}}`
}
