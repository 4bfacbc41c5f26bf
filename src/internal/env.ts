import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import type * as Fiber from "effect/Fiber"
import * as Random from "effect/Random"

/** The services that code runs with. A fiber is one; `retain` makes one that outlives its fiber. */
export interface Env {
  readonly context: Context.Context<never>
  readonly getRef: <A>(ref: Context.Reference<A>) => A
}

export type AnyFiber = Fiber.Fiber<unknown, unknown>

export const envOf = (context: Context.Context<never>): Env => ({ context, getRef: (ref) => Context.get(context, ref) })

export const retain = (env: Env): Env => envOf(env.context)

/** Times closer than this, in milliseconds, are the same time: it absorbs the rounding of clocks and sums. */
export const EPSILON = 1e-5

export const liveClock: Clock.Clock = Context.get(Context.empty(), Clock.Clock)

/**
 * For the default clock this reads the same time through `performance`, which is cheaper, and which a test runner's fake
 * timers move along with `setTimeout`.
 */
export const monotonic = (clock: Clock.Clock): number =>
  clock === liveClock ? performance.now() : Number(clock.monotonicTimeNanosUnsafe()) / 1e6

/** Monotonic milliseconds. */
export const nowOf = (env: Env): number => monotonic(env.getRef(Clock.Clock))

/** Milliseconds since 1970, for what leaves the process. */
export const wallOf = (env: Env): number => env.getRef(Clock.Clock).currentTimeMillisUnsafe()

export const randomOf = (env: Env): number => env.getRef(Random.Random).nextDoubleUnsafe()

export const seeded = (seed: string): Random.Random => Effect.runSync(Random.withSeed(Random.Random, seed))

export const withEnv = <A>(f: (env: Env) => A): Effect.Effect<A> =>
  Effect.withFiber((fiber) => Effect.succeed(f(fiber)))

/** Starts `effect` at once in a fiber of its own. The caller answers for its requirements and for ending it. */
export const spawn = <A, E, R>(context: Context.Context<never>, effect: Effect.Effect<A, E, R>): Fiber.Fiber<A, E> =>
  Effect.runForkWith(context)(effect as Effect.Effect<A, E>)

/**
 * Runs `body` with `release` already installed. A fiber can be interrupted between any two effects, so whatever
 * `release` gives back must be taken inside `body`, never before it.
 */
export const guarded = <A, E, R>(
  body: () => Effect.Effect<A, E, R>,
  release: (exit: Exit.Exit<A, E>) => Effect.Effect<void> | undefined
): Effect.Effect<A, E, R> => Effect.onExitPrimitive(Effect.suspend(body), release)

export const isThenable = (value: unknown): value is PromiseLike<unknown> =>
  typeof (value as PromiseLike<unknown> | null | undefined)?.then === "function"

/** What a callback's value, promise or Effect comes to. A rejected promise is a defect. */
export const lift = (value: unknown): Effect.Effect<unknown, unknown> =>
  Effect.isEffect(value)
    ? (value as Effect.Effect<unknown, unknown>)
    : isThenable(value)
      ? Effect.promise(() => value)
      : Effect.succeed(value)

export const hex = (bytes: Uint8Array): string =>
  Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0")).join("")

/** An id that no other process has. It is identity, not chance, so a seeded `Random` must not govern it. */
export const uniqueId = (): string => hex(crypto.getRandomValues(new Uint8Array(16)))
