/**
 * A fiber for one call of the Promise client. The policies that it starts with need no finalizers or handlers of their
 * own: the fiber's end leaves them, however it comes, and one handler serves them all.
 */
import type * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import type { AnyExit, AnyFiber, Ending } from "../platform/env.ts"
import { spawn } from "../platform/fibers.ts"
import { frameOf } from "./frame.ts"
import { combined, Inline } from "./inline.ts"
import { interrupting, type Running, taskIn } from "./task.ts"

type AnyEffect = Effect.Effect<unknown, unknown, unknown>

/** What has been entered, and not yet left. */
class Root implements Ending<unknown, unknown> {
  private innermost: Inline | undefined = undefined
  /** A task that only the fiber's end will stop. */
  private unstopped: Running | undefined = undefined
  private resume: ((effect: AnyEffect) => void) | undefined = undefined

  /** Enters all that the fiber's end can leave, and goes on with the rest. */
  enter(first: AnyEffect, fiber: AnyFiber, resume: (effect: AnyEffect) => void): Effect.Effect<void> | undefined {
    let next: Inline | AnyEffect = first
    while (next instanceof Inline && next.kind !== "bracket" && next.kind !== "task") {
      if (next.kind !== "plain") {
        next.outer = this.innermost
        this.innermost = next
      }
      next = next.self ?? next.part.enter(fiber)
    }
    const task = taskIn(next as AnyEffect)
    if (task === undefined) {
      resume(this.handled(next as AnyEffect))
      return undefined
    }
    this.resume = resume
    const running = task.start(fiber, frameOf(fiber), this)
    if (running?.stopsAtOnce !== true) return running && interrupting(running)
    this.unstopped = running
    return undefined
  }

  /** Hears the end of the task. */
  end(exit: AnyExit): void {
    this.unstopped = undefined
    this.resume!(Exit.isSuccess(exit) ? exit : this.handled(exit))
  }

  /** Called at the fiber's end. Gives the call's exit. */
  leave(exit: AnyExit): AnyExit {
    try {
      this.unstopped?.interruptUnsafe()
    } catch (defect) {
      return this.leaveTo(undefined, combined(exit, Exit.die(defect)))
    }
    return this.leaveTo(undefined, exit)
  }

  /** Leaves all that is inside `outer`. Gives the exit, with any defects of theirs. */
  private leaveTo(outer: Inline | undefined, given: AnyExit): AnyExit {
    let exit = given
    for (let each = this.innermost; each !== undefined && each !== outer; each = this.innermost) {
      this.innermost = each.outer
      try {
        if (each.kind === "enclosure") each.part.leave(exit)
      } catch (defect) {
        exit = combined(exit, Exit.die(defect))
      }
    }
    return exit
  }

  /** If `self` fails, leaves all that is inside the innermost recovery, and goes on with that. */
  private handled(self: AnyEffect): AnyEffect {
    const recovery = recoveryFrom(this.innermost)
    if (recovery === undefined) return self
    return Effect.catchCause(self, (cause) => {
      const exit = this.leaveTo(recovery.outer, Exit.failCause(cause)) as Exit.Failure<unknown, unknown>
      return this.handled(Effect.suspend(() => recovery.part.recover(exit.cause)))
    })
  }
}

const recoveryFrom = (innermost: Inline | undefined): Inline | undefined => {
  let each = innermost
  while (each !== undefined && each.kind !== "recovery") each = each.outer
  return each
}

/** `spawn`, which ends `ending`, perhaps before it has returned. */
export const spawnRooted = (
  context: Context.Context<never>,
  effect: AnyEffect,
  ending: Ending<unknown, unknown>
): AnyFiber => {
  const root = new Root()
  const observer = (exit: AnyExit): void => ending.end(root.leave(exit))
  let isObserved = false
  const fiber = spawn(
    context,
    Effect.callback<unknown, unknown, unknown>((resume) => {
      const own = Fiber.getCurrent()!
      if (!isObserved) own.addObserver(observer)
      isObserved = true
      return root.enter(effect, own, resume)
    })
  )
  // A scheduler may have it yield, and be interrupted, before its first step.
  if (!isObserved) fiber.addObserver(observer)
  isObserved = true
  return fiber
}
