/**
 * A stream is one long call. Each try opens the source and, once it has the first item, hands items to the reader until
 * the source ends. So every stage holds what it gave for as long as the stream lasts, and sees how it ends.
 */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { Frame, frameOf, inFrame, outerFrame, type Streaming } from "../../internal/call/frame.ts"
import { STREAM_ENDED } from "../../internal/call/outcome.ts"
import { stoppable } from "../../internal/call/stoppable.ts"
import { ownWait } from "../../internal/call/waits.ts"
import type { AnyEffect, AnyFiber } from "../../internal/platform/env.ts"
import { nowOf } from "../../internal/time/time.ts"
import { timed } from "../../Layer/timed.ts"

/** An item, or undefined at the end. */
export type Next<T> = { readonly value: T } | undefined

/** Opens a source in a scope that closes it, and gives the Effect that reads it. */
export type Source<T> = Effect.Effect<Effect.Effect<Next<T>, unknown, unknown>, unknown, unknown>

export interface FlowOptions {
  readonly name: string
  readonly key: string | undefined
  readonly idleTimeout: number
  readonly resumes: boolean
}

const READER_LEFT = new Error("The stream's reader has left")

/** Policies inside a source are not the stream's. */
class SourceFrame extends Frame {
  constructor(parent: Frame) {
    super(parent)
    this.stream = undefined
  }

  override timeoutWatcher(): undefined {
    return undefined
  }
}

/** Where a stream's tries and its one reader meet. */
export class Flow<T> implements Streaming {
  readonly resumes: boolean
  readonly onEnd: Array<() => void> = []
  /** The last item that the reader has had. */
  last: T | undefined
  private readonly options: FlowOptions
  private delivered = 0
  /** The try that hands out items, and how to end it. */
  private owner: { stop: (() => void) | undefined } | undefined
  private failure: Cause.Cause<unknown> | undefined
  private reader: ((item: T) => void) | undefined
  private onDemand: (() => void) | undefined
  private fiber: AnyFiber | undefined
  private hasLeft = false
  /** When the current try was first asked for its second item. */
  private runningSince: number | undefined
  private readonly firstItemListeners = new WeakMap<Frame, Array<() => void>>()

  constructor(options: FlowOptions) {
    this.options = options
    this.resumes = options.resumes
  }

  get hasItems(): boolean {
    return this.delivered > 0
  }

  takeRunMs(): number {
    const since = this.runningSince
    this.runningSince = undefined
    return since === undefined ? 0 : nowOf(this.fiber!) - since
  }

  atFirstItem(frame: Frame, listener: () => void): void {
    this.firstItemListeners.set(frame, [...(this.firstItemListeners.get(frame) ?? []), listener])
  }

  /** Asks for one item. If the call ends instead, `reader` is never called. */
  ask(reader: (item: T) => void): void {
    this.reader = reader
    this.onDemand?.()
  }

  /** A reader that has had enough is no failure, so the try that serves it ends with a success. */
  leave(): void {
    this.hasLeft = true
    if (this.owner !== undefined) this.owner.stop?.()
    else this.fiber?.interruptUnsafe()
  }

  /**
   * Runs the whole call. `protect` puts the policies around a try. If they give a result of their own before any item,
   * such as a fallback's, `replace` turns it into a source.
   */
  run(
    protect: (attempt: AnyEffect) => AnyEffect,
    source: Source<T>,
    replace: (result: unknown) => Source<T> | undefined
  ): AnyEffect {
    return Effect.withFiber((fiber) => {
      this.fiber = fiber
      if (this.hasLeft) return Effect.interrupt
      const frame = Object.assign(new Frame(outerFrame(fiber)), { stream: this })
      const whole = Effect.flatMap(
        Effect.suspend(() => protect(this.attempt(source, false))),
        (result) => {
          if (result === STREAM_ENDED) return Effect.succeed(result)
          if (this.failure !== undefined && this.hasItems) return Effect.failCause(this.failure)
          const other = this.hasItems ? undefined : replace(result)
          return other === undefined ? Effect.succeed(result) : this.attempt(other, true)
        }
      )
      return inFrame(whole, frame, () => this.onEnd.splice(0).forEach((listener) => listener()))
    })
  }

  /** Tells the policies around a try that the try has given its first item. */
  private gaveFirstItem(innermost: Frame): void {
    for (let frame: Frame | undefined = innermost; frame?.stream === this; frame = frame.parent)
      for (const listener of this.firstItemListeners.get(frame)?.splice(0) ?? []) listener()
  }

  /** Bounds the source's silence. */
  private idle<A>(read: Effect.Effect<A, unknown, unknown>): Effect.Effect<A, unknown, unknown> {
    const { idleTimeout, key, name } = this.options
    return Effect.withFiber((fiber) => timed(read, fiber, { duration: idleTimeout, cooperative: false }, name, key))
  }

  /** No stage's timeout covers a replacement, and the reader of a resumed stream has had items, so `idleTimeout` bounds both from the start. */
  private attempt(source: Source<T>, isReplacement: boolean): AnyEffect {
    return Effect.withFiber((fiber) => {
      if (this.hasLeft) return Effect.interrupt
      // A policy of the user's own may try again when ours would not.
      if (this.hasItems && !this.resumes)
        return this.failure === undefined ? Effect.succeed(STREAM_ENDED) : Effect.failCause(this.failure)
      const [outer, from] = [frameOf(fiber), this.delivered]
      const own: NonNullable<Flow<T>["owner"]> = { stop: undefined }
      const pump = Effect.flatMap(source, (pull) =>
        Effect.flatMap(isReplacement || from > 0 ? this.idle(pull) : pull, (first) => {
          if (first === undefined) return Effect.void
          // Another try has won, and this one is about to be interrupted.
          if (this.owner !== undefined || this.delivered !== from) return Effect.never
          this.owner = own
          this.gaveFirstItem(outer)
          return this.handOut(first.value, pull)
        })
      )
      const stopped = stoppable(Effect.scoped(pump), fiber, new SourceFrame(outer), (stop) => {
        own.stop = () => stop({ reason: READER_LEFT })
        if (this.hasLeft && this.owner === own) own.stop()
        return undefined
      })
      return Effect.onExitPrimitive(
        Effect.as(
          Effect.catchIf(
            stopped,
            (error) => error === READER_LEFT,
            () => Effect.void
          ),
          STREAM_ENDED
        ),
        (exit) => {
          if (this.owner !== own) return undefined
          this.owner = undefined
          this.failure = Exit.isFailure(exit) && !Cause.hasInterruptsOnly(exit.cause) ? exit.cause : undefined
          return undefined
        }
      )
    })
  }

  private handOut(first: T, pull: Effect.Effect<Next<T>, unknown, unknown>): AnyEffect {
    const demand = Effect.withFiber((fiber) =>
      this.reader !== undefined
        ? Effect.void
        : ownWait(
            fiber,
            Effect.callback<void>((resume) => {
              this.onDemand = () => resume(Effect.void)
              if (this.reader !== undefined) this.onDemand()
            })
          )
    )
    const bounded = this.idle(pull)
    const read = Effect.withFiber((fiber) => ((this.runningSince ??= nowOf(fiber)), bounded))
    const give = (item: T): AnyEffect =>
      Effect.flatMap(demand, () => {
        const reader = this.reader!
        this.reader = this.onDemand = undefined
        this.delivered++
        if (this.resumes) this.last = item
        reader(item)
        return Effect.flatMap(Effect.andThen(demand, read), (next) =>
          next === undefined ? Effect.void : give(next.value)
        )
      })
    return give(first)
  }
}
