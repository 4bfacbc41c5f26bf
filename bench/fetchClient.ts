/** A process of bench/fetch.ts. For each message it makes that many requests, and answers with its CPU time so far. */
import { resilientFetch } from "effect-resilience/fetch"

const sends = {
  bare: () => fetch,
  timed: () => async (input) => {
    const controller = new AbortController()
    const timer = setTimeout(() => controller.abort(), 10_000)
    try {
      return await fetch(input, { signal: controller.signal })
    } finally {
      clearTimeout(timer)
    }
  },
  resilient: () => resilientFetch()
} satisfies Record<string, () => typeof fetch>

export type Kind = keyof typeof sends

const [kind, url, count] = process.argv.slice(2) as [Kind, string, string]
const callers = Number(count)
const send = sends[kind]()

const round = async (requests: number): Promise<void> => {
  await Promise.all(
    Array.from({ length: callers }, async () => {
      for (let request = 0; request < requests / callers; request++) await (await send(url)).text()
    })
  )
  const { system, user } = process.cpuUsage()
  process.send!(user + system)
}

process.on("message", (requests: number) => void round(requests))
