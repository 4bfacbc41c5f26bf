import { Layer } from "effect"
import { CacheLayer, MemoryStoreLayer } from "../../../src/index.ts"

export const cacheLayer = (options) => Layer.provideMerge(CacheLayer({ ttl: "1s", ...options }), MemoryStoreLayer)

/** Where a cache can keep its entries, and the options for each. */
export const places: Array<[string, () => object]> = [
  ["memory", () => ({})],
  ["a Map", () => ({ store: new Map() })],
  ["the shared store", () => ({ shared: true })]
]
