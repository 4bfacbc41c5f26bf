/** Hears of what happens to a Node response, where no event tells of it. */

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
export const wrap = (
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
export const afterCall = (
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

export const onFirstByte = (response: NodeResponse, listener: () => void): void =>
  afterCall(response, ["write", "flushHeaders", "end"], listener)
