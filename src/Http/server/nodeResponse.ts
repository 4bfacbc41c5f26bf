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

export const fieldOf = (response: NodeResponse, name: string): string | undefined => {
  const value = response.getHeader?.(name) as string | Array<string> | undefined
  return value === undefined ? undefined : [value].flat().join(", ")
}

/** Calls `listener` after each call of one of the methods, if `counts` was true before it. */
const afterCall = (
  response: object,
  names: ReadonlyArray<string>,
  listener: () => void,
  counts: () => boolean = () => true
): void => {
  for (const name of names) {
    const original: unknown = Reflect.get(response, name)
    if (typeof original !== "function") continue
    Reflect.set(response, name, function (this: unknown, ...args: Array<unknown>): unknown {
      const isCounted = counts()
      try {
        return Reflect.apply(original, this, args)
      } finally {
        if (isCounted) listener()
      }
    })
  }
}

export const onFirstByte = (response: NodeResponse, listener: () => void): void =>
  afterCall(response, ["write", "flushHeaders", "end"], listener)

/** Headers that were given to `writeHead` may be only in the text that was sent. */
const isEventStream = (response: NodeResponse): boolean =>
  /text\/event-stream/i.test(fieldOf(response, "content-type") ?? String(Reflect.get(response, "_header")))

export class HandlerWatch {
  private readonly response: NodeResponse
  private isDone = false
  private isClosed = false
  private listener: (() => void) | undefined

  constructor(response: NodeResponse, socket: { readonly destroyed: boolean }) {
    this.response = response
    const done = (): void => {
      this.isDone = true
      this.listener?.()
    }
    afterCall(response, ["end"], done)
    // Node itself destroys the pipelined responses of a connection as that closes.
    afterCall(response, ["destroy"], done, () => this.isClosed || !socket.destroyed)
    // A stream that was piped into it lets go when it closes, and never ends it.
    ;(response as { on?(event: string, listener: () => void): unknown }).on?.("unpipe", () => this.isClosed && done())
    response.once("close", () => (this.isClosed = true))
  }

  /** For when the client has left. An event stream is never ended: its handler stops by hearing of the close. */
  whenDone(listener: () => void): void {
    if (this.isDone || isEventStream(this.response)) listener()
    else this.listener = listener
  }
}
