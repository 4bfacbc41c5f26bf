/** How and when calls end. */
import { DisposedError, InvalidOptionsError, RetryError, TimeoutError, When } from "../../../src/index.ts"
import { INTERRUPTED } from "../effectCaller.ts"
import type { Call, Log } from "../log.ts"
import { CALL_TOTAL_TIMEOUTS } from "../options.ts"
import {
  type Check,
  isBefore,
  isCooperative,
  isEarly,
  isLate,
  LAST_MOMENT_MS,
  limitOf,
  mayLeaveEarly,
  mayShare,
  overAt,
  show,
  sourcesOf,
  toldTries,
  tryBehind
} from "./check.ts"

const isKnownError = (log: Log, call: Call, error: any): boolean => {
  const isThrown = sourcesOf(log, call).some(({ tries }) => tries.some(({ end }) => end?.failed && end.value === error))
  // A try throws what its nested call threw, which is checked there.
  if (error instanceof RetryError) return isThrown || error.errors.every((each) => isKnownError(log, call, each))
  if (error === INTERRUPTED)
    return (call.aborted ?? call.parent?.aborted) !== undefined || call.parent?.end?.value === error
  if (error instanceof DisposedError) return log.actions.some(({ step }) => step.dispose)
  if (error instanceof TimeoutError || When.rejected(error)) return true
  // Whose abort it was is for another check.
  if (error?.kind === "abort" || error?.kind === "chaos") return true
  if (call.parent?.aborted && error === call.parent.aborted.reason) return true
  return isThrown && error?.from !== undefined
}

/** Whether a try threw it, having had it from a nested call. */
const isPassedOn = (log: Log, error: unknown) =>
  log.tries.some(({ aborted, end }) => end?.value === error && isBefore(end, aborted))

export const endings: Record<string, Check> = {
  *"a result comes from the call's own work or key"(log) {
    for (const call of log.calls) {
      const results = call.plan.stream ? call.items : call.end?.failed === false ? [call.end.value] : []
      for (const result of results) {
        if (["fallback", "chaos", "set"].includes(result?.kind)) continue
        if (!sourcesOf(log, call).includes(tryBehind(log, result)?.call as Call))
          yield `call ${call.id} got ${show(result)}`
      }
    }
  },

  *"an error is the user's own or one of ours"(log) {
    for (const call of log.calls) {
      if (call.end?.failed && !isKnownError(log, call, call.end.value))
        yield `call ${call.id} failed with ${show(call.end.value)}`
    }
    for (const { end, step } of log.actions) {
      const isOurs =
        [DisposedError, InvalidOptionsError].some((type) => end?.value instanceof type) || When.rejected(end?.value)
      if (end?.failed && !isOurs) yield `${show(step)} failed with ${show(end.value)}`
    }
    for (const error of log.loggedErrors) yield `an error was logged: ${show(error)}`
  },

  *"an aborted call rejects at once"(log) {
    for (const { aborted, end, id, plan } of log.calls) {
      // A stream's reader learns of the abort only at its next read.
      if (!aborted || plan.stream) continue
      const isRight = [aborted.reason, INTERRUPTED].includes(end?.value) || end?.value instanceof DisposedError
      if (!isRight) yield `call ${id} was aborted, and gave ${show(end?.value)}`
      else if (isLate(log, end, aborted.at)) yield `call ${id} was aborted at ${aborted.at}, and rejected at ${end!.at}`
    }
  },

  *"a try is aborted once nobody waits for it"(log) {
    const goesOn = log.ever("cache", "staleWhileRevalidate") || log.ever("cache", "softTimeout")
    const keepLoading = Math.max(...log.specs.map(({ cache }) => cache?.keepLoading ?? 0))
    const loadGrace = goesOn ? Infinity : keepLoading + (mayLeaveEarly(log) ? LAST_MOMENT_MS : 0)
    for (const attempt of toldTries(log)) {
      const { call, id } = attempt
      const lastLeft = Math.max(...sourcesOf(log, call).map(({ aborted, end }) => (aborted ?? end)?.at ?? Infinity))
      if (isLate(log, overAt(attempt), lastLeft + (mayShare(log, call) ? loadGrace : 0)))
        yield `try ${id} went on after its callers had left at ${lastLeft}`
    }
  },

  *"no try is sent after an abort"(log) {
    for (const { aborted, call, id, start } of toldTries(log)) {
      if (mayShare(log, call) || !isBefore(call.aborted, start)) continue
      if (aborted?.order !== start.order + 1) yield `try ${id} started with a live signal after its call's abort`
    }
  },

  *"one caller's abort fails no other"(log) {
    for (const call of log.calls) {
      const { kind, of } = call.end?.value ?? {}
      // The try around a nested call may be a shared run's, which is aborted with the reason of its last caller.
      if (kind === "abort" && of !== call.id && call.parent?.aborted?.reason !== call.end!.value)
        yield `call ${call.id} failed with the abort of call ${of}`
    }
  },

  *"timeouts fire on time"(log) {
    for (const attempt of toldTries(log)) {
      const due = attempt.start.at + limitOf(log, attempt.call, "timeout")
      if (isLate(log, attempt.firstItem, due) && isLate(log, overAt(attempt), due))
        yield `try ${attempt.id} ran past ${due}`
    }
    if (log.ever("lock") || isCooperative(log)) return
    for (const call of log.calls.filter((each) => !mayShare(log, each) && !each.plan.stream)) {
      const due = call.start.at + limitOf(log, call, "totalTimeout")
      if (isLate(log, call.end, due)) yield `call ${call.id} ran past ${due}`
    }
  },

  *"a joiner keeps its own totalTimeout"(log) {
    if (log.ever("lock") || isCooperative(log)) return
    for (const call of log.calls.filter((each) => mayShare(log, each))) {
      const due = call.start.at + (call.options.totalTimeout || Infinity)
      if (isLate(log, call.end, due)) yield `call ${call.id} ran past ${due}`
    }
  },

  *"one caller's totalTimeout fails no other"(log) {
    // A nested call's timeout may be what the shared try threw.
    const ofNested = new Set(log.calls.flatMap(({ end, parent }) => (parent ? [end?.value] : [])))
    const usual = Math.min(...log.specs.map(({ totalTimeout }) => totalTimeout?.duration ?? Infinity))
    for (const { end, id, options, start } of log.calls) {
      if (!(end?.value instanceof TimeoutError) || ofNested.has(end.value)) continue
      // The call's own time may be up at the same moment.
      if (!isEarly(end, start.at + ((options.totalTimeout ?? usual) || Infinity))) continue
      const duration = Number(/after (\d+) ms/.exec(end.value.message)?.[1])
      if (duration !== options.totalTimeout && CALL_TOTAL_TIMEOUTS.includes(duration))
        yield `call ${id} got ${show(end.value)}`
    }
  },

  *"a TimeoutError has a stack"(log) {
    if (log.form === "effect") return
    // A nested call that is given an aborted signal rejects with its reason, untouched.
    for (const { end, id, plan } of log.calls.filter(({ parent }) => !parent?.aborted)) {
      if (end?.value instanceof TimeoutError && !plan.stream && !/\n\s+at /.test(end.value.stack ?? ""))
        yield `call ${id} got ${show(end.value)}`
    }
  },

  *"dispose drains, and then ends every call"(log) {
    for (const replica of [0, 1]) {
      const disposals = log.actions.filter((each) => each.step.dispose && each.replica === replica)
      if (disposals.length === 0) continue
      const [first] = disposals
      const due = first!.start.at + (first!.step.dispose!.drain ?? 0)
      if (isLate(log, first!.end, due)) yield `dispose was not done by ${due}`
      for (const { end, id, plan, start, tries } of log.calls.filter(
        (each) => each.replica === replica && !each.parent
      )) {
        if (isBefore(first!.start, start)) {
          if (tries.length > 0 || !end?.failed) yield `call ${id} was let in after dispose`
        } else if (!plan.stream && isLate(log, end, due)) yield `call ${id} outlived dispose`
        else if (
          disposals.length === 1 &&
          end?.value instanceof DisposedError &&
          isEarly(end, due) &&
          !isPassedOn(log, end.value)
        )
          yield `call ${id} was not given the time to drain`
      }
    }
  },

  *"a stream gives each item once, in order"(log) {
    for (const { id, items, plan } of log.calls) {
      const own = items.filter(({ kind }) => kind === "item")
      const isMixed = !plan.stream?.resume && items.some(({ from }) => from !== items[0].from)
      if (isMixed || own.some(({ number }, index) => number !== index + 1)) yield `call ${id} read ${show(items)}`
    }
  }
}
