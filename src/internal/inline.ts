/**
 * The Effects that policies are made of. A turn of Effect's run loop, or a finalizer, costs more than most of our
 * decisions. So those that follow one another start in one turn, and share one finalizer. They behave as nested Effects do.
 */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Effectable from "effect/Effectable"
import * as Exit from "effect/Exit"
import type { AnyExit, AnyFiber } from "./env.ts"

type AnyEffect = Effect.Effect<unknown, unknown, unknown>
type Enter = (fiber: AnyFiber) => AnyEffect
type Leave = (exit: AnyExit) => Effect.Effect<void> | undefined
type Recover = (cause: Cause.Cause<unknown>) => AnyEffect

/** Which function below has made it. */
type Kind = "plain" | "bracket" | "enclosure" | "recovery"

/** It has no subclasses, since V8 reads the fields of one class much faster than those of several. */
export class Inline {
  readonly kind: Kind
  readonly enter: Enter
  leave: Leave | undefined = undefined
  recover: Recover | undefined = undefined
  /** What it is, for those who can run it in a better way. */
  tag: unknown = undefined
  /** The one that was entered before it, and is left after it. */
  outer: Inline | undefined = undefined

  constructor(kind: Kind, enter: Enter) {
    this.kind = kind
    this.enter = enter
  }
}

/** The exit of an Effect whose finalizer has ended. */
export const combined = (exit: AnyExit, finalizer: AnyExit): AnyExit => {
  if (Exit.isSuccess(finalizer)) return exit
  return Exit.isSuccess(exit) ? finalizer : Exit.failCause(Cause.combine(exit.cause, finalizer.cause))
}

const leaveAfter = (rest: Effect.Effect<void>, outer: Inline, exit: AnyExit): Effect.Effect<void> =>
  Effect.onExitPrimitive(rest, (ended) => leaveFrom(outer, combined(exit, ended)))

const leaveFrom = (innermost: Inline | undefined, exit: AnyExit): Effect.Effect<void> | undefined => {
  for (let each = innermost; each !== undefined; each = each.outer) {
    let rest: Effect.Effect<void> | undefined
    try {
      rest = each.leave!(exit)
    } catch (defect) {
      rest = Effect.die(defect)
    }
    if (rest !== undefined) return each.outer === undefined ? rest : leaveAfter(rest, each.outer, exit)
  }
  return undefined
}

/** Installs a finalizer, and then enters `first` and all that are inline after it. */
const nest = (first: Inline): AnyEffect => {
  let innermost: Inline | undefined
  const enterAll = (fiber: AnyFiber): AnyEffect => {
    let next: Inline | AnyEffect = first
    while (next instanceof Inline) {
      if (next.recover !== undefined) return Effect.catchCause(next.enter(fiber), next.recover)
      if (next.leave !== undefined) {
        next.outer = innermost
        innermost = next
      }
      next = next.enter(fiber)
    }
    return next
  }
  return Effect.onExitPrimitive(Effect.withFiber(enterAll), (exit) => leaveFrom(innermost, exit))
}

const run = (first: Inline, fiber: AnyFiber): AnyEffect => {
  let next: Inline | AnyEffect = first
  while (next instanceof Inline) {
    if (next.recover !== undefined) return Effect.catchCause(next.enter(fiber), next.recover)
    if (next.leave !== undefined) return nest(next)
    next = next.enter(fiber)
  }
  return next
}

Object.setPrototypeOf(
  Inline.prototype,
  Effectable.Prototype({
    label: "Resilience",
    evaluate(fiber) {
      return run(this as unknown as Inline, fiber) as Effect.Effect<never>
    }
  })
)

/** `Effect.withFiber`, inline. */
export const onFiber = <A, E, R>(
  enter: (fiber: AnyFiber) => Effect.Effect<A, E, R>,
  tag?: unknown
): Effect.Effect<A, E, R> => {
  const inline = new Inline("plain", enter)
  inline.tag = tag
  return inline as never
}

export const tagOf = (effect: AnyEffect): unknown => (effect instanceof Inline ? effect.tag : undefined)

const withLeave = (kind: Kind, body: Enter, release: unknown): never => {
  const inline = new Inline(kind, body)
  inline.leave = release as Leave
  return inline as never
}

// Make each of the next three anew for each run.

/** Runs `body` with `release` already installed. For what other calls can see, use `guarded`. */
export const bracketed = <A, E, R>(
  body: () => Effect.Effect<A, E, R>,
  release: (exit: Exit.Exit<A, E>) => Effect.Effect<void> | undefined
): Effect.Effect<A, E, R> => withLeave("bracket", body, release)

/** `bracketed`, for a `release` that gives no Effect. */
export const enclosed = <A, E, R>(
  body: () => Effect.Effect<A, E, R>,
  release: (exit: Exit.Exit<A, E>) => undefined
): Effect.Effect<A, E, R> => withLeave("enclosure", body, release)

/** `Effect.catchCause`, inline. `recover` must pass defects on as they are, since it may not be shown them. */
export const recovering = <A, E, R, E2>(
  self: Effect.Effect<A, E, R>,
  recover: (cause: Cause.Cause<E>) => Effect.Effect<A, E2, R>
): Effect.Effect<A, E2, R> => {
  const inline = new Inline("recovery", () => self)
  inline.recover = recover as Recover
  return inline as never
}
