import { encode } from "../connection/encoding.ts"
import type { StoreId } from "../index.ts"

export type KeyKind = "quota" | "bulkhead" | "lock" | "cache" | "circuits"

/** `<prefix>:v1:<kind>:{<name>:<key>}`. The braces put all keys of one operation in one cluster slot. */
export const keysFor = (prefix: string): ((kind: KeyKind, id: StoreId) => string) => {
  const start = `${prefix.split(":").map(encode).join(":")}:v1:`
  let last = { kind: "", name: "", head: "" }
  return (kind, { key, name }) => {
    // `join` makes one flat string, which is quicker to write out than a tree of pieces.
    if (kind !== last.kind || name !== last.name)
      last = { kind, name, head: [start, kind, ":{", encode(name), ":"].join("") }
    return `${last.head}${encode(key)}}`
  }
}
