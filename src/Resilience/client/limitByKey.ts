/** Lets only so many tasks of each key run at once. The rest wait, in order. */
export const limitByKey = (
  limitOf: (key: string) => number
): (<A>(key: string, task: () => Promise<A>) => Promise<A>) => {
  const keys = new Map<string, { running: number; readonly waiting: Array<() => void> }>()
  return async (key, task) => {
    const own = keys.get(key) ?? { running: 0, waiting: [] }
    keys.set(key, own)
    if (own.running < limitOf(key) && own.waiting.length === 0) own.running++
    else await new Promise<void>((resolve) => own.waiting.push(resolve))
    try {
      return await task()
    } finally {
      own.running--
      for (; own.waiting.length > 0 && own.running < limitOf(key); own.running++) own.waiting.shift()!()
      if (own.running === 0) keys.delete(key)
    }
  }
}
