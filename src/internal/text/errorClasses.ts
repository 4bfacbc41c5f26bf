/**
 * Makes our errors without importing their public classes, which are Schemas, and would add 17 kB to every bundle. A public
 * class takes its place here when it is loaded. Until then a plain class with the same fields and the same brand stands in.
 */
import * as Data from "effect/Data"
import { recognizeCopies } from "../platform/copies.ts"
import { inspectWithCause, showCausesInJson } from "./errorJson.ts"

interface Tagged {
  readonly _tag: string
}

/** Marks the errors that our own policies make. It is registered so that two copies of the library agree. */
export const RejectionId = Symbol.for("effect-resilience/Rejection")

const OTHER_ERRORS = ["InvalidOptionsError", "RetryError", "DisposedError"]

const classes = new Map<string, Function>()

const brandOf = (name: string): symbol => Symbol.for(`effect-resilience/${name}`)

export const isError = <T extends Tagged>(name: T["_tag"], value: unknown): value is T =>
  Object(value) === value && brandOf(name) in (value as object)

/** Has errors with this name be made from this class. */
export const useClass = (name: string, type: Function): Function => {
  Object.defineProperty(type.prototype, brandOf(name), { value: true })
  recognizeCopies(type, (value) => isError(name, value))
  if (!OTHER_ERRORS.includes(name))
    Object.defineProperties(type.prototype, {
      [RejectionId]: { value: true },
      [Symbol.for("nodejs.util.inspect.custom")]: { value: inspectWithCause, writable: true, configurable: true }
    })
  if (name === "LockError" || name === "StoreError" || name === "RetryError") showCausesInJson(type)
  classes.set(name, type)
  return type
}

export const classOf = (name: string): Function =>
  classes.get(name) ?? useClass(name, class extends Data.TaggedError(name) {})

export const makeError = <T extends Tagged>(name: T["_tag"], fields: Partial<T>): T =>
  Reflect.construct(classOf(name), [fields]) as T
