/** A bundler, or CommonJS beside ES modules, may load the library twice in one process. The copies agree on what is here. */

/** One value for all copies. A change to the value's shape needs a new name. */
export const processWide = <T>(name: string, make: () => T): T => {
  const [holder, key] = [globalThis as Record<symbol, T | undefined>, Symbol.for(`effect-resilience/${name}`)]
  const value = holder[key] ?? make()
  // This does nothing where the global object is frozen.
  Reflect.set(holder, key, value)
  return value
}

/** Makes `instanceof` hold for all that `is` accepts, such as another copy's errors. Subclasses keep the usual test. */
export const recognizeCopies = (type: Function, is: (value: unknown) => boolean): void =>
  void Reflect.defineProperty(type, Symbol.hasInstance, {
    configurable: true,
    value(this: Function, value: unknown): boolean {
      return this === type ? is(value) : Function.prototype[Symbol.hasInstance].call(this, value)
    }
  })
