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
  bug("bulkhead: counts each permit twice", "this.running += weight", "this.running += 2 * weight", "Bulkhead/"),
  bug(
    "bulkhead: admits a heavy call as a light one",
    "running + permits <= limit",
    "running < limit",
    "Bulkhead/rules"
  ),
  bug("tenants: the one that holds the most goes first", "byHeld.firstOfLowest()", "byHeld.first()"),
  bug("tenants: hold nothing", "this.queue.hold(tenant, weight)", "undefined"),
  bug("tenants: lose the newest waiter of any line", "?.byLength.first()?.value.waiters.last()", "?.none"),
  bug(
    "tenants: lose the oldest waiter",
    "byLength.first()?.value.waiters.last()",
    "byLength.first()?.value.waiters.first()"
  ),
  bug("tenants: displace nobody", "shareOf(last.tenant) > shareOf(tenant) + 1", "false"),
  bug("tenants: may take the last permit", "this.isGreedy(permit)", "false"),
  bug("tenants: are refused the last permit below their share", "held >= limit / (holders + 1)", "true"),
  bug("tenants: take no turns in a shared bulkhead", "ticket.tenant = request.tenant", "undefined"),
  bug("lock: has two holders", "limit: () => 1", "limit: () => 2", "Lock/"),
  bug("lock: forgets its holder when `shared` changes", "other.users.get(key)?.key", "undefined"),
  bug("lock: is one for all keys", 'id: { stage: "lock", name, key }', 'id: { stage: "lock", name, key: "" }'),
  bug("lock: never forgets a key", "users.delete(key)", "undefined", "Lock/"),
  bug("lock: wakes nobody when it is released", "waiters.wakeFirst(key, now)", "undefined", "Lock/"),
  bug("limiter: ignores a reported cost", "this.isRefunded || depth > this.reportDepth", "true", "RateLimiter/"),
  bug(
    "limiter: lets a nested call replace the outer cost",
    "if (charges.some(({ limiter }) => limiter === charge.limiter)) break",
    ""
  ),
  bug("limiter: overfills a window after a late start", "charge.startLate()", "undefined"),
  bug("breaker: lets calls through while open", 'return "open"', 'return "pass"', "CircuitBreaker/state"),
  bug(
    "breaker: sends one probe too many",
    "state.failures < settings.probes",
    "state.failures <= settings.probes",
    "CircuitBreaker/"
  ),
  bug(
    "breaker: stays half-open on errors that it ignores",
    "!isTimeout(errorOf(exit)) && !isSlow(latency, breaker.settings)",
    "false"
  ),
  bug("breaker: counts our own queue toward probeTimeout", "if (left > EPSILON) return expireIn(left, frame)", ""),
  bug("breaker: counts refusals while calls are served", "!current.liveness.excuses(now, wait)", "true"),
  bug(
    "breaker: never counts a refusal",
    "const silence = now - (this.refusingSince ??= now)",
    "return true; const silence = 0"
  ),
  bug("breaker: excuses refusals under any rule", "!hasRule && given.failureRate === undefined", "true"),
  bug("breaker: ignores retryAfter", "retryAfterOf(outcome.error, rules.retryAfter)", "retryAfterOf(outcome.error)"),
  bug("breaker: ignores what other stages call a refusal", "isChosen() === true", "false", "refusals"),
  bug("breaker: never closes", "score.successes >= successThreshold", "false", "CircuitBreaker/"),
  bug("breaker: counts our own rejections", "isRejection(error) || isStalled(error)", "isStalled(error)", "outcome"),
  bug(
    "breaker: counts an abort",
    'timeoutMs > 0 && ran >= timeoutMs / 2 && !isStalled(reason) ? "timeout" : "ignored"',
    '"failure"',
    "outcome"
  ),
  bug("retry: tries once too often", "attempts > retriesOf(settings)", "attempts > retriesOf(settings) + 1"),
  bug(
    "retry: ignores Retry-After",
    "next?.wait ?? waitAskedBy(outcome, call, options.retryAfter)",
    "undefined",
    "retry/"
  ),
  bug("retry: sleeps before an open circuit", "(this.around.refusedFor?.(call, fiber) ?? 0) > delayMs", "false"),
  bug("retry: brings back together all who were asked to wait", "hint > 0 && backoff.hasJitter", "false"),
  bug("retry: never counts a stream's tries afresh", "isGoodRun(stream.takeRunMs(), error)", "false"),
  bug("retry: repeats a stream's items", "stream?.hasItems === true && !stream.resumes", "false", "retry/"),
  bug("retry: ignores skipExhausted", "progress.inside?.isExhausted(outcome, this) === true", "false"),
  bug("retry: skips what no retry has given up on", "this.outcomes.includes(outcome)", "true", "endings"),
  bug("retry: skips without being asked to", "skipExhausted === true", "true", "retry/"),
  bug("timeout: fires late", "expiresAt: now + duration", "expiresAt: now + duration + 1", "Layer/timed"),
  bug("timeout: fires early", "expiresAt: now + duration", "expiresAt: now + duration - 1", "Layer/timed"),
  bug("cache: serves an entry past its ttl", "if (staleFor < 0)", "if (staleFor < 20)", "Cache/"),
  bug("cache: drops an entry before its ttl", "if (staleFor < 0)", "if (staleFor < -20)", "Cache/"),
  bug(
    "cache: lets an old load undo a change",
    "flight.superseded = true; this.current.delete(key)",
    "this.current.delete(key)"
  ),
  bug(
    "cache: keeps a result that another stage calls a failure",
    "isChosen !== true && judges.isFailure(value)",
    "false"
  ),
  bug(
    "cache: keeps the entry after a result that is left out",
    "basis.hasEntry ? backend.remove(env, key, basis) :",
    "false ? undefined :"
  ),
  bug("cache: ignores ttlOf", "const given = ttlOf?.(value)", "const given = undefined"),
  bug("cache: fails the call if ttlOf throws", "this.reportTtl(env, error)", "throw error"),
  bug("cache: ignores softTimeout", "now + (settings.softTimeout ?? Infinity)", "Infinity"),
  bug("cache: stops the load at softTimeout", "flights.prolong(fiber, key, until)", "undefined"),
  bug("cache: ignores keepLoading", "nowOf(fiber) + keepLoading", "nowOf(fiber)"),
  bug("cache: loads for longer than keepLoading", "nowOf(fiber) + keepLoading", "nowOf(fiber) + 2 * keepLoading"),
  bug("cache: gives no stale result before a deadline", "Math.min(softAt, lastMomentBefore(deadline, now))", "softAt"),
  bug("cache: never pauses its refreshes", "failures < 2 ? 0 :", "true ? 0 :", "Cache/"),
  bug("cache: pauses after one failed refresh", "failures < 2 ? 0 :", "failures < 1 ? 0 :", "Cache/"),
  bug("single flight: shares nothing", "this.current.set(key, flight)", "undefined"),
  bug(
    "single flight: stops when any caller leaves",
    "flight.callers.size > 0) return undefined",
    "(flight.stop(), false)) return"
  ),
  bug("single flight: fails a joiner with the starter's abort", "frame.caller.starter?.aborted === true", "false"),
  bug(
    "single flight: fails a joiner with the starter's totalTimeout",
    "ownTimeouts.get(error)?.duration === timeoutOf(starter)",
    "false"
  ),
  bug("single flight: ignores a joiner's totalTimeout", "shared && ownTimeoutOf(terms, shared.terms)", "undefined"),
  bug("nesting: finds no deadlock", "if (!stuck.includes(this)) return", "return"),
  bug("nesting: finds no deadlock through a second wait", "groups.add(blockersOf(wait.wanted))", "undefined"),
  bug(
    "client: gives two orders of fields one cache key",
    "const keys = Object.keys(value)",
    "const keys = Object.keys(value).sort()",
    "argumentKey"
  ),
  bug("ledger: asks a predicate again", "let answer = this.find(predicate, outcome)", "let answer"),
  bug("ledger: loses a result that came too late", "isGivenUp ? this.discard?.(result) :", "isGivenUp ? undefined :"),
  bug("rejection: loses its cause", "const cause = lastFailureIn(env)", "const cause = undefined"),
  bug(
    "hedge: takes our own queue for slowness",
    "if (isElsewhere || !latest.isWaiting) return rest <= EPSILON ? hedge() : dueIn(rest)",
    "return hedge()"
  ),
  bug("keys: go to one that the call has tried", "a.tries - b.tries ||", "", "routing/"),
  bug("keys: ignore a wait that another call was asked for", "record.busyUntil - now,", "", "routing/"),
  bug("keys: go to an open circuit", "Number(a.isBarred) - Number(b.isBarred) ||", "", "routing/"),
  bug(
    "keys: share one circuit and one quota",
    "inner(admitted, { ...call, key }, current)",
    "inner(admitted, call, current)"
  ),
  bug("hedge: ignores its quantile", "return this.known.millis", "return 0"),
  bug("client: lets calls in while it drains", "this.draining !== undefined && !isControl", "false"),
  bug("client: leaves the drain's timer set", "done.then(() => timer?.cancel())", "done"),
  bug("client: leaves calls running at dispose", "call.stop({ reason: disposed.error })", "undefined")
]
