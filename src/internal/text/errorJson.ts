/** A plain `Error` has no enumerable fields, and would be `{}` in JSON. */
const withMessage = (value: unknown): unknown =>
  value instanceof Error && !("toJSON" in value)
    ? Object.assign({ name: value.name, message: value.message }, value)
    : value

/** For a class of errors that hold other errors. */
export const showCausesInJson = ({ prototype }: { readonly prototype: object }): void => {
  const { toJSON } = Object.getPrototypeOf(prototype) as { toJSON: (this: unknown) => Record<string, unknown> }
  Object.defineProperty(prototype, "toJSON", {
    writable: true,
    configurable: true,
    value(this: unknown) {
      const fields = Object.entries(toJSON.call(this))
      return Object.fromEntries(
        fields.map(([name, value]) => [name, Array.isArray(value) ? value.map(withMessage) : withMessage(value)])
      )
    }
  })
}

/** As `new Error(message, { cause })` does: the cause is not enumerable, so JSON and Schemas leave it out. */
export const setCause = (error: object, cause: unknown): void =>
  void Object.defineProperty(error, "cause", { value: cause, writable: true, configurable: true })

/** Effect prints an error as its JSON. This adds the cause, for `console.log`. */
export function inspectWithCause(this: Error & { toJSON(): object }): object {
  return this.cause === undefined ? this.toJSON() : { ...this.toJSON(), cause: this.cause }
}
