/**
 * Cloudflare Workers share module state between requests, but a timer or any I/O belongs to the request that made it.
 * Code that another request triggers must move back to its own request before it touches either.
 */

const globals = globalThis as { readonly navigator?: { readonly userAgent?: string }; readonly WebSocketPair?: unknown }

export const ON_WORKERS: boolean =
  globals.navigator?.userAgent === "Cloudflare-Workers" || globals.WebSocketPair !== undefined

export type Mailbox = (task: () => void) => void

const atOnce: Mailbox = (task) => task()

/**
 * Gives a function through which any request can run a task in this one. A promise's callbacks run in the request that
 * made the promise, whoever resolves it. On other runtimes the task runs at once.
 */
export const mailbox = (): Mailbox => {
  if (!ON_WORKERS) return atOnce
  const tasks: Array<() => void> = []
  let ring: () => void
  const listen = (): void =>
    void new Promise<void>((resolve) => (ring = resolve)).then(() => {
      listen()
      for (const task of tasks.splice(0)) task()
    })
  listen()
  return (task) => {
    tasks.push(task)
    ring()
  }
}
