import * as Effect from "effect/Effect"
import { invalid } from "../../internal/invalid.ts"
import * as O from "../../internal/options.ts"
import { judgeFields } from "../../internal/outcome.ts"
import { bulkhead } from "../../Layer/Bulkhead/index.ts"
import { cache } from "../../Layer/Cache/index.ts"
import { circuitBreaker } from "../../Layer/CircuitBreaker/index.ts"
import type { Definition } from "../../Layer/definition.ts"
import type { AnyEngine } from "../../Layer/engine.ts"
import { lock } from "../../Layer/Lock/index.ts"
import { rateLimiter } from "../../Layer/RateLimiter/index.ts"
import { singleFlight } from "../../Layer/SingleFlight/index.ts"
import { throttle } from "../../Layer/Throttle/index.ts"
import { chaosFields } from "../stages/chaos.ts"
import { hedgeFields } from "../stages/hedge/options.ts"
import { retryFields } from "../stages/retry/options.ts"
import { timeoutKind } from "../stages/timeout.ts"
import type { StageName } from "./types.ts"

export const definitions = { cache, singleFlight, lock, throttle, circuitBreaker, bulkhead, rateLimit: rateLimiter }

export type StatefulName = keyof typeof definitions

const stateful = ({
  callFields,
  fields
}: Definition<AnyEngine, unknown>): O.Kind<boolean | Readonly<Record<string, unknown>>> =>
  O.orBoolean(O.struct({ ...fields, ...callFields, key: O.text }))

const isOff = (value: unknown): boolean => O.toBoolean(value) === false
const off = O.scalar({ _tag: "Boolean" }, "false", () => false as const)

const longFallback = O.struct({ with: O.anything, ...judgeFields })

const fallback: O.Kind<ReturnType<typeof longFallback.read> | false> = {
  shape: { _tag: "Union", members: [longFallback.shape, O.anything.shape] },
  read: (value, path) => {
    if (value === false || (typeof value === "string" && value.trim().toLowerCase() === "false")) return false
    const isLong =
      O.isRecord(value) &&
      !Effect.isEffect(value) &&
      ("with" in value || typeof (value.when ?? value.whenResult) === "function")
    if (isLong && !("with" in value))
      throw invalid(O.at(path, "with"), undefined, "the value, function or Effect to fall back on")
    return isLong ? longFallback.read(value, path) : { with: value }
  }
}

/** Outermost first. */
export const stageFields = {
  fallback,
  cache: stateful(cache),
  singleFlight: O.boolean,
  lock: stateful(lock),
  totalTimeout: O.either(isOff, off, timeoutKind),
  retry: O.orBoolean(O.struct(retryFields)),
  hedge: O.orBoolean(O.struct(hedgeFields)),
  throttle: stateful(throttle),
  circuitBreaker: stateful(circuitBreaker),
  bulkhead: stateful(bulkhead),
  rateLimit: stateful(rateLimiter),
  timeout: O.either(isOff, off, timeoutKind),
  chaos: O.orBoolean(O.struct(chaosFields))
} satisfies Record<StageName, O.Kind<unknown>>

export const stageNames = Object.keys(stageFields) as ReadonlyArray<StageName>

export const specFields = { name: O.text, ...stageFields }
export const specKind = O.struct(specFields)

/** A spec whose options have each been read. It is a valid spec again. */
export type ReadSpec = O.Given<typeof specFields>

/** Lays `changes` over `base`, option by option. `false` removes a stage, and one named in `replace` starts afresh. */
export const mergeSpecs = (base: ReadSpec, changes: ReadSpec, replace: ReadonlyArray<StageName> = []): ReadSpec => {
  const merged: Record<string, unknown> = { ...base }
  for (const stage of replace) delete merged[stage]
  for (const [stage, change] of Object.entries(changes)) {
    const before = merged[stage]
    if (change === undefined || (change === true && O.isRecord(before))) continue
    const long = typeof before === "number" ? { duration: before } : before
    merged[stage] = stage !== "fallback" && O.isRecord(long) && O.isRecord(change) ? O.overlay(long, change) : change
  }
  return merged
}
