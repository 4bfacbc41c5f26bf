import * as Schema from "effect/Schema"
import { useClass } from "./errorClasses.ts"

/** What `retry` fails with when asked to `collectErrors`. Its `cause` is the last error. */
export class RetryError extends Schema.TaggedError<RetryError>()("RetryError", {
  attempts: Schema.Number,
  /** In order. Past 100, the first and the latest 99. */
  errors: Schema.Array(Schema.Defect()),
  message: Schema.String,
  cause: Schema.Defect()
}) {}

useClass("RetryError", RetryError)
