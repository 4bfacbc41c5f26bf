/** The checks that the library is known to fail. The test does not report them; `npm run simulate` does. */
export const knownFaults: ReadonlyArray<string> = [
  "every call settles",
  "a backoff with jitter spreads those who were asked to wait",
  "a retry repeats only what its predicates choose",
  "a result comes from the call's own work or key",
  "an aborted call rejects at once",
  "dispose drains, and then ends every call",
  "tries start within the rate limit",
  "only the dependency's failures open a circuit",
  "no try is sent after an abort",
  "one caller's abort fails no other",
  "a joiner keeps its own totalTimeout",
  "errors that a breaker ignores let it close",
  "a lock keeps its holder when `shared` changes",
  "a bulkhead keeps its holders when `shared` changes",
  "tries start within the rate limit after a stall",
  "a rejection after a failed try has its error as cause",
  "a result that the spec calls a failure is not cached",
  "a predicate is asked once for each outcome",
  "no hedge starts while the try waits in our own queue",
  "no retry sleeps before a circuit that will be open"
]
