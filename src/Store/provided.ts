/** What comes with the `Store` class. A program that has no store never imports that class, and so bundles no Schema for it. */
import type * as Option from "effect/Option"
import type * as Schema from "effect/Schema"

export const STORE_KEY = "effect-resilience/Store"

/** Turns a Schema's values into JSON and back. `encode` throws for a value that does not fit. */
export interface JsonCodec {
  encode(value: unknown): unknown
  decode(json: unknown): Option.Option<unknown>
}

export const provided: { jsonCodecOf?: (schema: Schema.Codec<unknown, unknown>) => JsonCodec } = {}
