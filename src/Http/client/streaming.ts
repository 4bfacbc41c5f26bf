/** A streaming request is a stream whose first item is the response, and whose other items are the chunks of its body. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { failureIn } from "../../internal/call/outcome.ts"
import { type AnyEffect, type Env, retain } from "../../internal/platform/env.ts"
import { backgroundTimer } from "../../internal/time/timers.ts"
import { Flow, type FlowOptions, type Next, type Source } from "../../Resilience/stream/flow.ts"
import { StreamReader } from "../../Resilience/stream/reader.ts"

export interface StreamedCall<Response> {
  readonly options: FlowOptions
  /** One try, up to the response's headers. */
  readonly attempt: AnyEffect
  readonly protect: (attempt: AnyEffect) => AnyEffect
  /** Whether the stages must judge the response as usual, in place of streaming it. */
  readonly isJudged: (response: Response) => Effect.Effect<boolean>
  /** The body to stream, if there is one. */
  readonly bodyOf: (response: Response) => Source<unknown> | undefined
  /** Gives the caller its response, with this body in place of its own. The call goes on. */
  readonly open: (response: Response, body: ReadableStream<Uint8Array>) => void
}

/** Carries a response that is not streamed out of a try, as its result. */
class Whole {
  readonly response: unknown

  constructor(response: unknown) {
    this.response = response
  }
}

/** A failure reaches a reader that is not reading, too. The reference is weak, so that a dropped body can be collected. */
const failAtEnd = (ended: Promise<unknown>, controller: WeakRef<ReadableByteStreamController>): void =>
  void ended.catch((error: unknown) => controller.deref()?.error(error))

const chunkFrom = async (reader: StreamReader<unknown>): Promise<Uint8Array | undefined> => {
  const { done, value } = await reader.next()
  return done === true ? undefined : (value as Uint8Array).byteLength > 0 ? (value as Uint8Array) : chunkFrom(reader)
}

/** `ended` must not refer to the body, or one that is dropped could never be collected. */
const bodyFrom = (
  flow: Flow<unknown>,
  ended: Promise<unknown>,
  stopWaiting: () => void
): ReadableStream<Uint8Array> => {
  const reader = StreamReader.of(flow, ended)
  // The first chunk is read ahead, so that a body which turns out to be empty holds nothing.
  let ahead: Promise<Uint8Array | undefined> | undefined = chunkFrom(reader)
  ahead.catch(() => {})
  return new ReadableStream(
    {
      type: "bytes",
      start: (controller) => failAtEnd(ended, new WeakRef(controller)),
      pull: async (controller) => {
        stopWaiting()
        const chunk = await (ahead ?? chunkFrom(reader))
        ahead = undefined
        // A stream of bytes takes over the buffer that it is given, which may be part of a pool.
        if (chunk !== undefined) return controller.enqueue(new Uint8Array(chunk))
        controller.close()
        controller.byobRequest?.respond(0)
      },
      cancel: () => reader.return().then(() => {})
    },
    { highWaterMark: 0 }
  )
}

export const streamed = <Response>(
  { attempt, bodyOf, isJudged, open, options, protect }: StreamedCall<Response>,
  caller: Env
): AnyEffect => {
  const env = retain(caller)
  const flow = new Flow<unknown>(options)
  let end: (exit: Exit.Exit<unknown, unknown>) => void = () => {}
  let stopWaiting = (): void => {}
  let unread: Error | undefined
  flow.ask((response) => {
    const ended = new Promise((resolve, reject) => {
      end = (exit) =>
        Exit.isSuccess(exit) && unread === undefined
          ? resolve(undefined)
          : reject(unread ?? failureIn(exit, env) ?? new Error("The request was interrupted"))
    })
    stopWaiting = backgroundTimer(env, options.idleTimeout, () => {
      unread = new Cause.TimeoutError(
        `Policy "${options.name}" let go of a body that nobody read for ${options.idleTimeout} ms`
      )
      flow.leave()
    })
    open(response as Response, bodyFrom(flow, ended, stopWaiting))
  })

  const sourceOf = (response: Response, isWhole: boolean): Source<unknown> => {
    const body = isWhole ? undefined : bodyOf(response)
    if (body === undefined) return Effect.fail(new Whole(response))
    let first: Next<unknown> = { value: response }
    return Effect.map(body, (pull) =>
      Effect.suspend(() => {
        const item = first
        first = undefined
        return item === undefined ? pull : Effect.succeed(item)
      })
    )
  }
  const source = Effect.flatMap(attempt as Effect.Effect<Response, unknown, unknown>, (response) =>
    Effect.flatMap(isJudged(response), (isWhole) => sourceOf(response, isWhole))
  )
  const unwrapped = (each: AnyEffect): AnyEffect =>
    Effect.catch(each, (error) => (error instanceof Whole ? Effect.succeed(error.response) : Effect.fail(error)))
  return Effect.onExitPrimitive(
    flow.run(
      (each) => protect(unwrapped(each)),
      source,
      () => undefined
    ),
    (exit) => {
      stopWaiting()
      end(exit)
      return undefined
    }
  )
}
