import { isTimeout, ownTimeouts } from "../../internal/call/outcome.ts"

const traced = new WeakSet<object>()

/** Whether `error` is a timeout of ours that has no stack yet. Its timer knew nothing of the call. */
export const needsStack = (error: unknown): error is object =>
  isTimeout(error) && ownTimeouts.has(error) && !traced.has(error)

/**
 * A promise that rejects with `error`, after giving it a stack that names the async functions which wait for that
 * promise. V8 finds them by following promises, so the calls that succeed pay nothing.
 */
export const rejectWithStack = (error: object): Promise<never> => {
  traced.add(error)
  const capture = (): never => {
    ;(Error as { captureStackTrace?(target: object, above: unknown): void }).captureStackTrace?.(error, capture)
    throw error
  }
  // The idle step lets the caller's promise attach itself to this one first.
  return Promise.resolve()
    .then(() => {})
    .then(capture)
}
