/** A value for each object, which lasts as long as the object. */
export interface Slot<K extends object, V> {
  get(key: K): V | undefined
  set(key: K, value: V): void
}

/** A subclass adds its fields to whatever this constructor returns. */
// oxlint-disable-next-line typescript/no-extraneous-class
class Host {
  constructor(key: object) {
    return key
  }
}

/**
 * A `WeakMap`, kept as a private field on each key, where nobody else can see it. It is for keys that come with every
 * call: each entry of a real `WeakMap` slows the garbage collector, and survives at least one collection.
 */
export const slot = <K extends object, V>(): Slot<K, V> => {
  const sealed = new WeakMap<K, V>()
  class Holder extends Host {
    #value: V | undefined

    static get(key: K): V | undefined {
      return #value in key ? key.#value : sealed.get(key)
    }

    static set(key: K, value: V): void {
      if (#value in key) key.#value = value
      else if (Object.isExtensible(key)) new Holder(key).#value = value
      else sealed.set(key, value)
    }
  }
  return Holder
}
