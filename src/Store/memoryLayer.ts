import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import { Store } from "./index.ts"
import { makeMemoryStore } from "./memory.ts"

/** A `Store` in this process's memory, for running `shared: true` policies in tests and in development. */
export const MemoryStoreLayer: Layer.Layer<Store> = Layer.effect(Store, Effect.map(Clock.Clock, makeMemoryStore))
