/** Starts the tasks of each key in order: one in any case, and more while `hasRoom` says so. */
export const limitByKey = (
  hasRoom: (key: string, running: number) => boolean
): (<A>(key: string, task: () => Promise<A>) => Promise<A>) => {
  const keys = new Map<string, { running: number; readonly waiting: Array<() => Promise<unknown>> }>()
  const startWaiting = (key: string): void => {
    const own = keys.get(key)!
    // Each starts before the next is considered, so that `hasRoom` sees what it took.
    while (own.waiting.length > 0 && (own.running === 0 || hasRoom(key, own.running))) {
      own.running++
      void own.waiting.shift()!().finally(() => {
        own.running--
        startWaiting(key)
      })
    }
    if (own.running === 0) keys.delete(key)
  }
  return (key, task) =>
    new Promise((resolve, reject) => {
      if (!keys.has(key)) keys.set(key, { running: 0, waiting: [] })
      keys.get(key)!.waiting.push(() => task().then(resolve, reject))
      startWaiting(key)
    })
}
