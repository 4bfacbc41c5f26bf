/** Tells when a handler is done with a Node response whose client has left, or that we have answered at the deadline. */
import { afterCall, type Emitter, fieldOf, type NodeResponse, wrap } from "./nodeResponse.ts"

/** For a response that can no longer be sent. A handler that sets its status has its answer, and that status goes nowhere. */
const onStatus = (response: NodeResponse, listener: () => void): void => {
  const { statusCode } = response
  Object.defineProperty(response, "statusCode", { configurable: true, get: () => statusCode, set: listener })
}

const SILENCED = [
  "setHeader",
  "setHeaders",
  "appendHeader",
  "removeHeader",
  "writeHead",
  "flushHeaders",
  "write",
  "destroy"
]

/**
 * For a response that we have sent in its handler's place. The handler's own answer now goes nowhere, where Node would
 * throw. Until the handler calls `end`, the response looks unsent, or a framework would never make that call.
 */
const silence = (response: NodeResponse, onEnd: () => void): void => {
  let [isEnded, isFinishing] = [false, false]
  const ignore = (args: ReadonlyArray<unknown>): unknown => {
    if (typeof args.at(-1) === "function") queueMicrotask(args.at(-1) as () => void)
    return response
  }
  wrap(response, SILENCED, ignore)
  wrap(response, ["end"], ignore)
  afterCall(response, ["end", "destroy"], () => ((isEnded = true), onEnd()))
  // A logger reads the response as it finishes, and must see what was sent.
  ;(response as Emitter).prependListener?.("finish", () => (isFinishing = true))
  ;(response as Emitter).on?.("finish", () => (isFinishing = false))
  wrap(response, ["getHeader", "hasHeader"], (_, original) => (isEnded || isFinishing ? original() : undefined))
  const isSent = { configurable: true, get: () => isEnded || isFinishing }
  Object.defineProperties(response, {
    headersSent: isSent,
    writableEnded: isSent
  })
  onStatus(response, onEnd)
}

/** Headers that were given to `writeHead` may be only in the text that was sent. */
const isEventStream = (response: NodeResponse): boolean =>
  /text\/event-stream/i.test(fieldOf(response, "content-type") ?? String(Reflect.get(response, "_header")))

/** Node's `finished` listens for these two. Whoever calls it is feeding the response, and stops when that closes. */
const isFed = (response: Emitter, adding?: unknown): boolean =>
  ["end", "error"].every((event) => event === adding || (response.listenerCount?.(event) ?? 0) > 0)

export class HandlerWatch {
  private readonly response: NodeResponse
  private isDone = false
  private isClosed = false
  private isOurs = false
  private listener: (() => void) | undefined

  constructor(response: NodeResponse, socket: { readonly destroyed: boolean }) {
    this.response = response
    const emitter = response as Emitter
    afterCall(response, ["end"], this.done, () => !this.isOurs)
    // Node itself destroys the pipelined responses of a connection as that closes.
    afterCall(response, ["destroy"], this.done, () => this.isClosed || !socket.destroyed)
    response.once("close", () => {
      this.isClosed = true
      if (!this.isOurs && response.headersSent && isFed(emitter)) this.done()
      // A stream that is sent into a closed response never ends it. But the handler has given its answer.
      if (!this.isDone && !this.isOurs) onStatus(response, this.done)
      for (const event of ["pipe", "unpipe"]) emitter.on?.(event, this.done)
      emitter.on?.("newListener", (event) => event === "error" && isFed(emitter, event) && this.done())
    })
  }

  /** Has `send` answer in the handler's place. */
  answerWith(send: () => void): void {
    this.isOurs = true
    send()
    silence(this.response, this.done)
  }

  /** For when the client has left. An event stream is never ended: its handler stops by hearing of the close. */
  whenDone(listener: () => void): void {
    if (this.isDone || isEventStream(this.response)) listener()
    else this.listener = listener
  }

  private readonly done = (): void => {
    this.isDone = true
    this.listener?.()
  }
}
