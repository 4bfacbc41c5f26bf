/** The other shapes that a call can have, each in terms of `execute`. */
import { invalid } from "../../internal/options/invalid.ts"
import * as O from "../../internal/options/options.ts"
import { identityOf, keyOf } from "./argumentKey.ts"
import { likeOriginal } from "./likeness.ts"
import type { Client, ExecuteOptions } from "./types.ts"

type AnyFunction = (this: unknown, ...args: Array<unknown>) => unknown
type OptionsOf = ((...args: Array<unknown>) => ExecuteOptions) | undefined

const aFunction = O.callback<AnyFunction>()

/** Our own wrappers of async generators, so that they can be wrapped again. */
const generating = new WeakSet<object>()

/** A wrapper gives a promise, so this can be awaited as well as iterated. */
const awaitable = (reader: AsyncGenerator<unknown, void, undefined>): object =>
  Object.assign(Promise.resolve(reader), {
    next: () => reader.next(),
    return: () => reader.return(),
    throw: (error: unknown) => reader.throw(error),
    [Symbol.asyncIterator]: () => reader,
    [Symbol.asyncDispose ?? Symbol.for("Symbol.asyncDispose")]: () => reader.return()
  })

export const shapesOf = (
  execute: Client["execute"],
  stream: (fn: () => unknown, options: unknown) => AsyncGenerator<unknown, void, undefined>,
  isCaching: () => boolean
): Pick<Client, "wrap" | "wrapCallback" | "decorate"> => {
  const wrap = (fn: AnyFunction, optionsOf?: OptionsOf): AnyFunction => {
    aFunction.read(fn, "wrap")
    if (optionsOf !== undefined) aFunction.read(optionsOf, "the second argument of wrap")
    if (Object.prototype.toString.call(fn) === "[object AsyncGeneratorFunction]" || generating.has(fn)) {
      const wrapper: AnyFunction = likeOriginal(fn, function (...args) {
        const { cacheKey: _cacheKey, refresh: _refresh, ...options } = optionsOf?.(...args) ?? {}
        // The function cannot be told of the last item, so it would start again from its first.
        if ("resume" in options && options.resume) throw invalid("resume", true, "none with wrap; use stream")
        return awaitable(stream(() => fn.apply(this, args), options))
      })
      generating.add(wrapper)
      return wrapper
    }
    return likeOriginal(fn, function (...args) {
      try {
        let options = optionsOf?.(...args)
        if (options?.cacheKey === undefined && isCaching()) {
          const receiver = Object(this) === this ? identityOf(this as object) : keyOf(this, "this")
          options = { ...options, cacheKey: `${identityOf(fn)} ${receiver} ${keyOf(args, "arguments")}` }
        }
        const own = isCaching() ? options?.signal : undefined
        if (own === undefined) return execute(() => fn.apply(this, args), options)
        // The run may be shared, so it gets the try's signal in place of this caller's.
        return execute(
          ({ signal }) =>
            fn.apply(
              this,
              args.map((arg) => (arg === own ? signal : arg))
            ),
          options
        )
      } catch (error) {
        return Promise.reject(error)
      }
    })
  }

  const wrapCallback = (fn: AnyFunction, optionsOf?: OptionsOf): AnyFunction => {
    aFunction.read(fn, "wrapCallback")
    const promised = wrap(function (...args) {
      return new Promise((resolve, reject) =>
        fn.call(this, ...args, (error: unknown, ...results: Array<unknown>) =>
          error ? reject(error) : resolve(results[0])
        )
      )
    }, optionsOf)
    return likeOriginal(fn, function (...args) {
      const callback = aFunction.read(args.pop(), "the last argument")
      // Outside the promise, so that a callback that throws is an uncaught exception, as it would be without us.
      ;(promised.apply(this, args) as Promise<unknown>).then(
        (result) => queueMicrotask(() => callback(null, result)),
        (error: unknown) =>
          queueMicrotask(() => callback(error || new Error("The call failed without an error", { cause: error })))
      )
    })
  }

  const decorate =
    (optionsOf?: OptionsOf) =>
    (target: unknown, context: unknown, descriptor?: PropertyDescriptor): unknown => {
      if (typeof context === "object" && (context as DecoratorContext).kind === "method")
        return wrap(target as AnyFunction, optionsOf)
      // Changed in place, since helpers such as NestJS's applyDecorators ignore what a decorator returns.
      if (typeof descriptor?.value === "function")
        return Object.assign(descriptor, { value: wrap(descriptor.value as AnyFunction, optionsOf) })
      throw invalid("decorate", typeof context === "object" ? (context as DecoratorContext).kind : context, "a method")
    }

  return { wrap, wrapCallback, decorate } as unknown as Pick<Client, "wrap" | "wrapCallback" | "decorate">
}
