/**
 * The Effects that policies are made of. A turn of Effect's run loop, or a finalizer, costs more than most of our
 * decisions. So those that follow one another start in one turn, and share one finalizer. They behave as nested Effects do.
 */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Effectable from "effect/Effectable"
import * as Exit from "effect/Exit"
import type { AnyExit, AnyFiber } from "../platform/env.ts"

type AnyEffect = Effect.Effect<unknown, unknown, unknown>

// These are objects, since a policy on the path of every call can then allocate one in place of several closures.

export interface Step<A = unknown, E = unknown, R = unknown> {
  enter(fiber: AnyFiber): Effect.Effect<A, E, R>
}

/** A step with a finalizer, which runs even if `enter` throws. */
export interface Enclosure<A, E, R> {
  enter(): Effect.Effect<A, E, R>
  leave(exit: Exit.Exit<A, E>): undefined
}

export interface Recovery<A, E, R, E2> {
  /** It must pass defects on as they are, since it may not be shown them. */
  recover(cause: Cause.Cause<E>): Effect.Effect<A, E2, R>
}

/** Each kind of `Inline` has only the methods that it needs. */
interface Part extends Step, Recovery<unknown, unknown, unknown, unknown> {
  leave(exit: AnyExit): Effect.Effect<void> | undefined
}

type Kind = "plain" | "task" | "bracket" | "enclosure" | "recovery"

/** It has no subclasses, since V8 reads the fields of one class much faster than those of several. */
export class Inline {
  readonly kind: Kind
  readonly part: Part
  /** What a recovery runs. */
  readonly self: AnyEffect | undefined
  /** The one that was entered before it, and is left after it. */
  outer: Inline | undefined = undefined

  constructor(kind: Kind, part: object, self?: AnyEffect) {
    this.kind = kind
    this.part = part as Part
    this.self = self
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
      rest = each.part.leave(exit)
    } catch (defect) {
      rest = Effect.die(defect)
    }
    if (rest !== undefined) return each.outer === undefined ? rest : leaveAfter(rest, each.outer, exit)
  }
  return undefined
}

const caught = ({ part, self }: Inline): AnyEffect => Effect.catchCause(self!, (cause) => part.recover(cause))

const isLeft = ({ kind }: Inline): boolean => kind === "enclosure" || kind === "bracket"

/** Installs a finalizer, and then enters `first` and all that are inline after it. */
const nest = (first: Inline): AnyEffect => {
  let innermost: Inline | undefined
  const enterAll = (fiber: AnyFiber): AnyEffect => {
    let next: Inline | AnyEffect = first
    while (next instanceof Inline) {
      if (next.kind === "recovery") return caught(next)
      if (isLeft(next)) {
        next.outer = innermost
        innermost = next
      }
      next = next.part.enter(fiber)
    }
    return next
  }
  return Effect.onExitPrimitive(Effect.withFiber(enterAll), (exit) => leaveFrom(innermost, exit))
}

const run = (first: Inline, fiber: AnyFiber): AnyEffect => {
  let next: Inline | AnyEffect = first
  while (next instanceof Inline) {
    if (next.kind === "recovery") return caught(next)
    if (isLeft(next)) return nest(next)
    next = next.part.enter(fiber)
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

export const entering = <A, E, R>(step: Step<A, E, R>): Effect.Effect<A, E, R> => new Inline("plain", step) as never

/** `Effect.withFiber`, inline. */
export const onFiber = <A, E, R>(enter: Step<A, E, R>["enter"]): Effect.Effect<A, E, R> => entering({ enter })

// Make each of the next three anew for each run.

/** Runs `enter` with `leave` already installed. For what other calls can see, use `guarded`. */
export const bracketed = <A, E, R>(
  enter: () => Effect.Effect<A, E, R>,
  leave: (exit: Exit.Exit<A, E>) => Effect.Effect<void> | undefined
): Effect.Effect<A, E, R> => new Inline("bracket", { enter, leave }) as never

/** `bracketed`, for a finalizer that gives no Effect. */
export const enclosed = <A, E, R>(enclosure: Enclosure<A, E, R>): Effect.Effect<A, E, R> =>
  new Inline("enclosure", enclosure) as never

/** `Effect.catchCause`, inline. */
export const recovering = <A, E, R, E2>(
  self: Effect.Effect<A, E, R>,
  recovery: Recovery<A, E, R, E2>
): Effect.Effect<A, E2, R> => new Inline("recovery", recovery, self) as never
