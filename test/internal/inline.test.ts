import { Cause, Effect, Exit, Scheduler } from "effect"
import { expect, it } from "vitest"
import { bracketed, onFiber } from "../../src/internal/inline.ts"
import { seeded } from "../support/index.ts"

const ours = { bracketed, onFiber }
const plain = {
  bracketed: (body, release) => Effect.onExitPrimitive(Effect.suspend(body), release),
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
  Effect.failCause(Cause.interrupt())
]

/** A random nest of brackets, of which some throw, wait or fail as they are entered or left. */
const nestOf = (kit, seed, log) => {
  const random = seeded(seed)
  const below = (count) => Math.floor(random() * count)
  let effect: any = leaves[below(leaves.length)]
  for (let level = below(7); level >= 0; level--) {
    const [inner, kind, throws, ending] = [effect, below(6), below(12) === 0, below(8)]
    const enter = () => (log.push(`enter ${level}`), throws ? raise(`enter ${level}`) : inner)
    const leave = (exit) => {
      log.push(`leave ${level}: ${summary(exit)}`)
      if (ending === 0) return raise(`leave ${level}`)
      if (ending === 1) return Effect.andThen(Effect.yieldNow, Effect.die(`late ${level}`))
      return ending === 2 ? Effect.map(Effect.yieldNow, () => log.push(`left ${level}`)) : undefined
    }
    effect = kind === 0 ? kit.onFiber(enter) : kind === 1 ? Effect.suspend(enter) : kit.bracketed(enter, leave)
  }
  return effect
}

it("runs and ends as nested Effects do", async () => {
  for (let seed = 0; seed < 1000; seed++) {
    const logs: Array<Array<string>> = []
    for (const kit of [ours, plain]) {
      const log: Array<string> = []
      log.push(summary(await Effect.runPromiseExit(nestOf(kit, seed, log))))
      logs.push(log)
    }
    expect(logs[0], `seed ${seed}`).toEqual(logs[1])
  }
})

it("leaves all that it entered, once and in reverse, wherever it is interrupted", async () => {
  const eager = new Scheduler.MixedScheduler()
  const depths = new Set<number>()
  for (let ops = 1; ops < 14; ops++) {
    const [entered, left]: Array<Array<number>> = [[], []]
    const level = (number, inner) =>
      bracketed(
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
    const fiber = Effect.runFork(effect, { scheduler })
    fiber.interruptUnsafe()
    await new Promise((resolve) => fiber.addObserver(resolve))
    expect(left).toEqual(entered)
    depths.add(entered!.length)
  }
  expect([...depths]).toEqual([0, 2, 4])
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
