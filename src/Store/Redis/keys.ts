import { encode } from "../encoding.ts"
import type { StoreId } from "../index.ts"

export type Kind = "quota" | "bulkhead" | "lock" | "cache" | "circuits"

/** `<prefix>:v1:<kind>:{<name>:<key>}`. The braces put all keys of one operation in one cluster slot. */
export const keysFor = (prefix: string): ((kind: Kind, id: StoreId) => string) => {
  const start = `${prefix.split(":").map(encode).join(":")}:v1:`
  return (kind, { key, name }) => `${start}${kind}:{${encode(name)}:${encode(key)}}`
}
