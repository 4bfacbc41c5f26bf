/** Tells when the handler of a Node response is done with it, which no event does once the client has left. */

/** The parts of Node's `ServerResponse` that the middleware uses. */
export interface NodeResponse {
  statusCode: number
  readonly headersSent: boolean
  readonly writableEnded: boolean
  setHeader(name: string, value: string): unknown
  getHeader?(name: string): unknown
  end(body: string): unknown
  once(event: "close", listener: () => void): unknown
}

/** What Node's responses and sockets have besides. Those of a serverless adapter may not. */
export interface Emitter {
  on?(event: string, listener: (name?: unknown) => void): unknown
  prependListener?(event: string, listener: () => void): unknown
  listenerCount?(event: string): number
}

export const fieldOf = (response: NodeResponse, name: string): string | undefined => {
  const value = response.getHeader?.(name) as string | Array<string> | undefined
  return value === undefined ? undefined : [value].flat().join(", ")
}

/** Puts `around` in the place of each of the methods. It is given the arguments, and a function that calls the original. */
const wrap = (
  target: object,
  names: ReadonlyArray<string>,
  around: (args: ReadonlyArray<unknown>, original: () => unknown) => unknown
): void => {
  for (const name of names) {
    const original: unknown = Reflect.get(target, name)
    if (typeof original !== "function") continue
    Reflect.set(target, name, function (this: unknown, ...args: Array<unknown>): unknown {
      return around(args, () => Reflect.apply(original, this, args))
    })
  }
}

/** Calls `listener` after each call of one of the methods, if `counts` was true before it. */
const afterCall = (
  target: object,
  names: ReadonlyArray<string>,
  listener: () => void,
  counts: (first: unknown) => boolean = () => true
): void =>
  wrap(target, names, ([first], original) => {
    const isCounted = counts(first)
    try {
      return original()
    } finally {
      if (isCounted) listener()
    }
  })

/** Calls `listener` with the status, while headers can still be set. */
export const beforeHead = (response: NodeResponse, listener: (status: number) => void): void =>
  wrap(response, ["writeHead"], ([status], original) => {
    if (!response.headersSent) listener(Number(status))
    return original()
  })

/** Calls `listener` once the response has been sent, or never will be. Under a serverless adapter, it does not close. */
export const onOver = (response: NodeResponse, listener: (isSent: boolean) => void): void => {
  response.once("close", () => listener(response.writableEnded))
  ;(response as Emitter).on?.("finish", () => listener(true))
}

/** Calls `listener` once an upgrade is done or turned down. Libraries write that answer straight to the socket. */
export const onUpgrade = (response: NodeResponse, socket: object, listener: () => void): void => {
  if ((response as { readonly req?: { readonly upgrade?: unknown } }).req?.upgrade !== true) return
  // Node has stopped reading the socket, so a reader is a library that has answered already.
  if (((socket as Emitter).listenerCount?.("data") ?? 0) > 0) return listener()
  let isAnswered = false
  const answers =
    (start: string) =>
    (chunk: unknown): boolean =>
      !isAnswered && (isAnswered = String(chunk).startsWith(start))
  afterCall(socket, ["write"], listener, answers("HTTP/1.1 101"))
  afterCall(socket, ["end"], listener, answers("HTTP/1.1 "))
}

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

export const onFirstByte = (response: NodeResponse, listener: () => void): void =>
  afterCall(response, ["write", "flushHeaders", "end"], listener)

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
