/** Makes a planned call in Effect. It does what promiseCaller.ts does, with interruption in place of signals. */
import { Cause, type Context, Effect, Exit, Stream } from "effect"
import { Resilience } from "../../src/index.ts"
import type { Call, Log, Try } from "./log.ts"
import type { Caller } from "./promiseCaller.ts"

export const INTERRUPTED = { kind: "interrupted" }

interface Replica {
  readonly policy?: any
  readonly context?: Context.Context<never>
}

export const effectCaller = (log: Log, replicas: ReadonlyArray<Replica>): Caller => {
  const policyOf = (call: Call) => replicas[call.replica]!.policy
  const wait = (ms: number | undefined) => (ms === undefined ? Effect.void : log.world.sleep(ms))

  const record = (what: Call | Try) => (exit: Exit.Exit<unknown, unknown>) =>
    Effect.sync(() => {
      if (Exit.isSuccess(exit)) return void log.end(what, false, exit.value)
      const isInterrupted = Cause.hasInterruptsOnly(exit.cause)
      if (isInterrupted && "work" in what) log.abort(what, INTERRUPTED)
      // `squash` would hide a defect behind the error that came before it.
      const defect = exit.cause.reasons.findLast(Cause.isDieReason)?.defect
      log.end(what, true, isInterrupted ? INTERRUPTED : (defect ?? Cause.squash(exit.cause)))
    })

  const begin = Effect.fnUntraced(function* (call: Call) {
    const attempt = log.startTry(call, yield* Resilience.fencingToken, yield* Resilience.key)
    if (attempt.work.reportCost !== undefined) yield* Resilience.reportCost(log.cost(attempt.work.reportCost))
    return attempt
  })

  const finish = (attempt: Try) =>
    Effect.suspend(() => {
      const { failed, value } = log.finish(attempt)
      return failed ? Effect.fail(value) : Effect.succeed(value)
    })

  const work = (attempt: Try) =>
    Effect.gen(function* () {
      yield* wait(attempt.work.ms)
      if (attempt.work.nested) yield* make(log.startNested(attempt))
      return yield* finish(attempt)
    }).pipe(Effect.onExit(record(attempt)))

  const source = (call: Call, last?: any) =>
    Stream.unwrap(
      Effect.map(begin(call), (attempt) => {
        const { items = 0, ms } = attempt.work
        const item = Stream.fromEffect(Effect.map(wait(ms), () => (last = log.item(attempt, last))))
        const end = Stream.fromEffectDrain(Effect.andThen(wait(ms), finish(attempt)))
        const parts = Array.from({ length: items }, () => item)
        return parts
          .reduceRight<Stream.Stream<unknown, unknown>>((rest, part) => Stream.concat(part, rest), end)
          .pipe(Stream.onExit(record(attempt)))
      })
    )

  const read = (call: Call) => {
    const { idleTimeout, leaveAfter, readMs, resume } = call.plan.stream!
    const options = { ...log.optionsOf(call), idleTimeout, resume: resume && ((last: unknown) => source(call, last)) }
    return Stream.runForEachWhile(Resilience.stream(source(call), policyOf(call), options), (item) =>
      call.items.push(item) === leaveAfter ? Effect.succeed(false) : Effect.as(wait(readMs), true)
    )
  }

  const make = (call: Call): Effect.Effect<unknown, unknown> =>
    Effect.onExit(
      call.plan.stream ? read(call) : policyOf(call)(Effect.flatMap(begin(call), work), log.optionsOf(call)),
      record(call)
    )

  return (call) => {
    const fiber = Effect.runForkWith(replicas[call.replica]!.context!)(make(call))
    return () => fiber.interruptUnsafe()
  }
}
