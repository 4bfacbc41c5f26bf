/** What the `reflect-metadata` package adds to `Reflect`, if the program has loaded it. */
interface Metadata {
  getOwnMetadataKeys?(target: object): ReadonlyArray<unknown>
  getOwnMetadata(key: unknown, target: object): unknown
  defineMetadata(key: unknown, value: unknown, target: object): void
}

/** Every function has its own of the first three. With the last, `util.promisify` would go around the wrapper. */
const notCopied = new Set<PropertyKey>(["prototype", "arguments", "caller", Symbol.for("nodejs.util.promisify.custom")])

/**
 * Gives `wrapper` the name, length, properties and `Reflect` metadata of `original`. Frameworks keep a method's routes
 * and guards there: NestJS would skip a guard that the wrapper lacked.
 */
export const likeOriginal = <F extends object>(original: object, wrapper: F): F => {
  for (const key of Reflect.ownKeys(original)) {
    if (!notCopied.has(key)) Object.defineProperty(wrapper, key, Object.getOwnPropertyDescriptor(original, key)!)
  }
  const reflect = Reflect as typeof Reflect & Metadata
  for (const key of reflect.getOwnMetadataKeys?.(original) ?? [])
    reflect.defineMetadata(key, reflect.getOwnMetadata(key, original), wrapper)
  return wrapper
}
