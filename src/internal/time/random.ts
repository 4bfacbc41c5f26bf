import * as Effect from "effect/Effect"
import * as Random from "effect/Random"
import type { Env } from "../platform/env.ts"

export const randomOf = (env: Env): number => env.getRef(Random.Random).nextDoubleUnsafe()

export const seeded = (seed: string): Random.Random => Effect.runSync(Random.withSeed(Random.Random, seed))

export const hex = (bytes: Uint8Array): string =>
  Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0")).join("")

/** An id that no other process has. It is identity, not chance, so a seeded `Random` must not govern it. */
export const uniqueId = (): string => hex(crypto.getRandomValues(new Uint8Array(16)))

let processId: string | undefined
let holders = 0

/** A name that no other holder of anything has, in any process. */
export const newHolder = (): string => `${(processId ??= uniqueId())}-${++holders}`
