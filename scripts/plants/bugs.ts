/** One-line bugs that the simulation must catch. */

export interface Bug {
  readonly name: string
  /** Code that is in exactly one place of `src`, once types and comments are gone. Spacing does not matter. */
  readonly from: string
  readonly to: string
  /** Narrows the search to the files whose path has this text. */
  readonly within?: string
}

const bug = (name: string, from: string, to: string, within = ""): Bug => ({ name, from, to, within })

export const bugs: ReadonlyArray<Bug> = [
  bug(
    "bulkhead: admits one call too many",
    "running + permits <= limit",
    "running + permits <= limit + 1",
    "Bulkhead/rules"
  ),
  bug(
    "bulkhead: leaves its last permit unused",
    "running + permits <= limit",
    "running === 0 || running + permits < limit",
    "Bulkhead/rules"
  ),
  bug(
    "bulkhead: admits a heavy call as a light one",
    "running + permits <= limit",
    "running < limit",
    "Bulkhead/rules"
  ),
  bug("lock: has two holders", "limit: () => 1", "limit: () => 2", "Lock/"),
  bug("lock: never forgets a key", "users.delete(key)", "undefined", "Lock/"),
  bug("lock: wakes nobody when it is released", "this.storeWaiters.wakeFirst(key, now)", "undefined", "Lock/"),
  bug("limiter: ignores a reported cost", "if (!this.isRefunded) this.set(", "if (false) this.set(", "RateLimiter/"),
  bug("breaker: lets calls through while open", 'return "open"', 'return "pass"', "CircuitBreaker/"),
  bug(
    "breaker: sends one probe too many",
    "state.failures < settings.probes",
    "state.failures <= settings.probes",
    "CircuitBreaker/"
  ),
  bug("breaker: never closes", "score.successes >= successThreshold", "false", "CircuitBreaker/"),
  bug("breaker: counts our own rejections", 'if (isRejection(error)) return "ignored"', "", "outcome"),
  bug("breaker: counts an abort", 'timeout > 0 && ran >= timeout / 2 ? "timeout" : "ignored"', '"failure"', "outcome"),
  bug("retry: tries once too often", "attempts > retriesOf(settings)", "attempts > retriesOf(settings) + 1"),
  bug("retry: ignores Retry-After", "retryAfterOf(outcome, options.retryAfter)", "undefined", "retry/"),
  bug("retry: repeats a stream's items", "stream?.hasItems === true && !stream.resumes", "false", "retry/"),
  bug("timeout: fires late", "expiresAt: now + duration", "expiresAt: now + duration + 1", "stages/timeout"),
  bug("timeout: fires early", "expiresAt: now + duration", "expiresAt: now + duration - 1", "stages/timeout"),
  bug("cache: serves an entry past its ttl", "if (staleFor < 0)", "if (staleFor < 20)", "Cache/"),
  bug("cache: drops an entry before its ttl", "if (staleFor < 0)", "if (staleFor < -20)", "Cache/"),
  bug(
    "cache: lets an old load undo a change",
    "flight.superseded = true; this.current.delete(key)",
    "this.current.delete(key)"
  ),
  bug("single flight: shares nothing", "this.current.set(key, flight)", "undefined"),
  bug("single flight: stops when any caller leaves", "flight.callers.size > 0 ||", ""),
  bug("client: lets calls in while it drains", "this.draining !== undefined && !isControl", "false"),
  bug("client: leaves the drain's timer set", "done.then(() => timer?.cancel())", "done"),
  bug("client: leaves calls running at dispose", "call.stop({ reason: disposed.error })", "undefined")
]
