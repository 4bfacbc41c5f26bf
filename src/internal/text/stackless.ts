const statics = Error as { stackTraceLimit?: number }
const writable = Object.getOwnPropertyDescriptor(Error, "stackTraceLimit")?.writable === true

/**
 * Makes an error with no stack trace. The trace would show only our own frames and costs ten times the rest, and these
 * errors come by the million just when a process has least to spare.
 */
export const stackless = <T>(make: () => T): T => {
  if (!writable) return make()
  const limit = statics.stackTraceLimit!
  statics.stackTraceLimit = 0
  try {
    return make()
  } finally {
    statics.stackTraceLimit = limit
  }
}
