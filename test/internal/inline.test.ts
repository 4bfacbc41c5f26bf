import { Cause, Context, Effect, Exit, Scheduler } from "effect"
import { expect, it } from "vitest"
import { bracketed, enclosed, onFiber, recovering } from "../../src/internal/call/inline.ts"
import { spawnRooted } from "../../src/internal/call/rooted.ts"
import { answered, performing, Task } from "../../src/internal/call/task.ts"
import { seeded } from "../support/index.ts"

const ours = {
  bracketed,
  enclosed: (enter, leave) => enclosed({ enter, leave }),
  recovering: (self, recover) => recovering(self, { recover }),
  onFiber
}
const nested = (body, release) => Effect.onExitPrimitive(Effect.suspend(body), release)
const plain = {
  bracketed: nested,
  enclosed: nested,
  recovering: Effect.catchCause,
  onFiber: Effect.withFiber
}

const raise = (defect) => {
  throw defect
}

const summary = (exit) =>
  Exit.isSuccess(exit) ? "ok" : exit.cause.reasons.map((reason) => reason.error ?? reason.defect ?? "interrupt").join()

const leaves = [
  Effect.void,
  Effect.fail("failed"),
  Effect.die("died"),
  Effect.yieldNow,
  ...[Exit.void, Exit.fail("answer")].flatMap((exit: any) => [
    answered((answer) => answer(exit)),
    answered((answer) => queueMicrotask(() => answer(exit)))
  ]),
  Effect.failCause(Cause.interrupt())
]

/** A random nest, in which some throw, wait or fail as they are entered or left. */
const nestOf = (kit, seed, log) => {
  const random = seeded(seed)
  const below = (count) => Math.floor(random() * count)
  let effect: any = leaves[below(leaves.length)]
  for (let level = below(7); level >= 0; level--) {
    const [inner, kind, throws, ending] = [effect, below(10), below(12) === 0, below(8)]
    const enter = () => (log.push(`enter ${level}`), throws ? raise(`enter ${level}`) : inner)
    const leave = (exit) => {
      log.push(`leave ${level}: ${summary(exit)}`)
      if (ending === 0) return raise(`leave ${level}`)
      if (ending === 1) return Effect.andThen(Effect.yieldNow, Effect.die(`late ${level}`))
      return ending === 2 ? Effect.map(Effect.yieldNow, () => log.push(`left ${level}`)) : undefined
    }
    const recover = (cause) => {
      if (Cause.hasDies(cause)) return Effect.failCause(cause)
      log.push(`recover ${level}: ${summary(Exit.failCause(cause))}`)
      if (ending === 0) return raise(`recover ${level}`)
      return ending < 3 ? Effect.void : ending < 5 ? Effect.fail(`again ${level}`) : Effect.failCause(cause)
    }
    if (kind < 2) effect = (kind === 0 ? kit.onFiber : Effect.suspend)(enter)
    else if (kind < 4) effect = kit.bracketed(enter, leave)
    else if (kind < 6) effect = kit.recovering(inner, recover)
    else effect = kit.enclosed(enter, ending === 0 ? leave : (exit) => void log.push(`left ${level}: ${summary(exit)}`))
  }
  return effect
}

const rooted = (effect, context = Context.empty()) => {
  let fiber
  const ended = new Promise((resolve) => (fiber = spawnRooted(context, effect, { end: resolve })))
  return { fiber, ended }
}

const forked = (effect, context = Context.empty()) => {
  const fiber = Effect.runForkWith(context)(effect)
  return { fiber, ended: new Promise((resolve) => fiber.addObserver(resolve)) }
}

const starts = Object.entries({ "any fiber": forked, "a fiber of its own": rooted })

it.each(starts)("in %s, runs and ends as nested Effects do", async (_, start) => {
  for (let seed = 0; seed < 3000; seed++) {
    const logs: Array<Array<string>> = []
    for (const kit of [ours, plain]) {
      const log: Array<string> = []
      log.push(summary(await (kit === ours ? start : forked)(nestOf(kit, seed, log)).ended))
      logs.push(log)
    }
    expect(logs[0], `seed ${seed}`).toEqual(logs[1])
  }
})

it.each(starts)("in %s, leaves what it entered, once and in reverse, wherever it is interrupted", async (_, start) => {
  const eager = new Scheduler.MixedScheduler()
  const depths = new Set<number>()
  for (let ops = 1; ops < 14; ops++) {
    const [entered, left]: Array<Array<number>> = [[], []]
    const level = (number, inner) =>
      (number === 3 ? bracketed : ours.enclosed)(
        () => (entered!.push(number), inner),
        () => (entered!.includes(number) && left!.unshift(number), number === 3 ? Effect.yieldNow : undefined)
      )
    const effect = level(
      1,
      level(
        2,
        Effect.suspend(() => level(3, level(4, Effect.never)))
      )
    )
    let count = 0
    const scheduler = Object.assign(Object.create(eager), { shouldYield: () => ++count === ops })
    const { ended, fiber } = start(
      ours.recovering(effect, Effect.failCause),
      Context.make(Scheduler.Scheduler, scheduler)
    )
    fiber.interruptUnsafe()
    await ended
    expect(left).toEqual(entered)
    depths.add(entered!.length)
  }
  expect([...depths]).toEqual([0, 2, 4])
})

it.each(
  starts.flatMap(([name, start]) => ["at once", "slowly", "by throwing"].map((how) => [name, how, start] as const))
)("in %s, a task that stops %s has done so before anything around it is left", async (_, how, start) => {
  const log: Array<string> = []
  const stop = () => (log.push("stopped"), how === "by throwing" ? raise("defect") : undefined)
  class Endless extends Task<never, never> {
    start() {
      const interrupt = () => Effect.map(how === "slowly" ? Effect.yieldNow : Effect.void, stop)
      return { stopsAtOnce: how !== "slowly", interruptUnsafe: stop, interrupt }
    }
  }
  const { ended, fiber } = start(
    ours.enclosed(
      () => performing(new Endless()),
      (exit) => void log.push(`left: ${summary(exit)}`)
    )
  )
  fiber.interruptUnsafe()
  const outcome = how === "by throwing" ? "interrupt,defect" : "interrupt"
  expect([summary(await ended), log]).toEqual([outcome, ["stopped", `left: ${outcome}`]])
})

it("takes no stack for a deep nest", () => {
  let [effect, left]: [any, number] = [Effect.succeed(1), 0]
  for (let level = 0; level < 50_000; level++) {
    const inner = effect
    effect = bracketed(
      () => inner,
      () => ((left += 1), undefined)
    )
  }
  expect([Effect.runSync(effect), left]).toEqual([1, 50_000])
})
