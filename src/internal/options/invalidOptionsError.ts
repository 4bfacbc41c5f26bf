import * as Schema from "effect/Schema"
import { useClass } from "../text/errorClasses.ts"

/** An option is unknown, missing or out of range. Thrown where the option is written. */
export class InvalidOptionsError extends Schema.TaggedError<InvalidOptionsError>()("InvalidOptionsError", {
  /** The option's path, such as `retry.backoff.base`. */
  option: Schema.String,
  /** The value that was given, as text. Empty for an unknown option, unless it is a number or a boolean. */
  value: Schema.String,
  /** What would be accepted. */
  allowed: Schema.String,
  message: Schema.String
}) {}

useClass("InvalidOptionsError", InvalidOptionsError)
