/** What `state()` says during a history is what the tries add up to. */
import type { Spec } from "../history.ts"
import type { Log, Try } from "../log.ts"
import { type Check, isCooperative, isDisposed, outwardReports, overAt, usesControl } from "./check.ts"

/** Each answer of the stage's `state()`, with the tries of its key that had started. None may start or end just then. */
const statesOf = (log: Log, stage: string) =>
  log.actions.flatMap(({ end, replica, step: { control } }) => {
    if (control?.name !== `${stage}.state` || end?.failed !== false) return []
    const tries = log.tries.filter(({ call, key }) => call.replica === replica && key === control.key)
    const isRacing = tries.some((each) => each.start.at === end.at || overAt(each).at === end.at)
    return isRacing ? [] : { at: end.at, state: end.value, tries: tries.filter(({ start }) => start.at < end.at) }
  })

/** The stage's options, if its state is this process's own, and each try starts as the stage lets it. */
const plain = (log: Log, stage: string) => {
  const options = log.steady(stage)
  const isBlurred = log.ever("chaos") || log.stalledMs > 0 || log.history.yieldEvery || isDisposed(log)
  return options?.shared || options?.maxKeys === 1 || isBlurred ? undefined : options
}

/** The least and the most that a limit can have left. They differ if a try leaves the window just then. */
const remainingOf = (log: Log, rule: Spec, tries: ReadonlyArray<Try>, now: number) => {
  const { algorithm = "token-bucket", limit, per, burst = limit } = rule
  const takesCost = (typeof log.cost(1) === "object") === (rule.unit !== undefined)
  const costOf = ({ call, work }: Try) =>
    (takesCost ? ((call.plan.wrapped ? undefined : work.reportCost) ?? call.options.cost) : undefined) ??
    (rule.unit ? 0 : 1)
  if (algorithm === "sliding-window") {
    const leftAfter = (since: number) =>
      tries.reduce((left, each) => left - (each.start.at > since ? costOf(each) : 0), limit)
    return [leftAfter(now - per - 0.01), leftAfter(now - per + 0.01)] as const
  }
  if (algorithm !== "token-bucket") return [0, Infinity] as const
  let [level, at] = [burst, 0]
  const refill = (until: number) => ([level, at] = [Math.min(burst, level + ((until - at) * limit) / per), until])
  for (const each of tries) {
    refill(each.start.at)
    level -= costOf(each)
  }
  refill(now)
  return [Math.floor(level - 0.001), Math.floor(level + 0.001)] as const
}

export const gauges: Record<string, Check> = {
  *"quota is spent by the tries that start, at the cost that they report"(log) {
    const limiter = plain(log, "rateLimit")
    if (
      !limiter ||
      limiter.count === "failures" ||
      usesControl(log, "rateLimit.reset") ||
      usesControl(log, "rateLimit.pause")
    )
      return
    if (log.form === "effect" && outwardReports(log).length > 0) return
    for (const { at, state, tries } of statesOf(log, "rateLimit")) {
      for (const [index, rule] of (limiter.limits ?? [limiter]).entries()) {
        const [least, most] = remainingOf(log, rule, tries, at)
        const { remaining } = state.limits[index]
        if (remaining < least || remaining > Math.max(0, most))
          yield `limit ${index} had ${remaining} left at ${at}, and not ${least}`
      }
    }
  },

  *"a bulkhead counts the permits of the tries that run"(log) {
    const bulkhead = plain(log, "bulkhead")
    // A permit is also held in the limiter's queue, by hand, and while a stopped try is waited for.
    if (
      !bulkhead ||
      bulkhead.concurrency === "adaptive" ||
      log.ever("rateLimit") ||
      usesControl(log, "bulkhead.acquire") ||
      isCooperative(log)
    )
      return
    for (const { at, state, tries } of statesOf(log, "bulkhead")) {
      if (tries.some(({ call }) => call.plan.wrapped ?? call.plan.stream)) continue
      const held = tries.reduce((sum, each) => sum + (overAt(each).at > at ? (each.call.options.permits ?? 1) : 0), 0)
      if (state.running !== held) yield `it counted ${state.running} at ${at}, and the tries held ${held}`
    }
  }
}
