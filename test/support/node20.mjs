// What Vitest and the tests use, and Node 20 lacks. The library needs none of it, and check:package runs without it.
Map.groupBy ??= (items, keyOf) => {
  const groups = new Map()
  let index = 0
  for (const item of items) {
    const key = keyOf(item, index++)
    groups.set(key, [...(groups.get(key) ?? []), item])
  }
  return groups
}

Array.fromAsync ??= async (items) => {
  const all = []
  for await (const item of items) all.push(item)
  return all
}

Promise.withResolvers ??= () => {
  const settlers = {}
  const promise = new Promise((resolve, reject) => Object.assign(settlers, { resolve, reject }))
  return { promise, ...settlers }
}
