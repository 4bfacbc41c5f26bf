/** A bundler, or CommonJS beside ES modules, may load the library twice in one process. The copies agree on what is here. */

/** One value for all copies. A change to the value's shape needs a new name. */
export const processWide = <T>(name: string, make: () => T): T => {
  const [holder, key] = [globalThis as Record<symbol, T | undefined>, Symbol.for(`effect-resilience/${name}`)]
  const value = holder[key] ?? make()
  // This does nothing where the global object is frozen.
  Reflect.set(holder, key, value)
  return value
}

/** Makes `instanceof` hold for another copy's errors of this class too. */
export const recognizeCopies = (type: Function, name: string): void => {
  const brand = Symbol.for(`effect-resilience/${name}`)
  Reflect.defineProperty(type.prototype, brand, { value: true })
  Reflect.defineProperty(type, Symbol.hasInstance, {
    configurable: true,
    value(this: Function, error: unknown): boolean {
      return this === type
        ? Object(error) === error && brand in (error as object)
        : Object.prototype.isPrototypeOf.call(this.prototype, error as object)
    }
  })
}
