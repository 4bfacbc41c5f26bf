/** What the clients say and do once a history is over. */
import { keysOf } from "./checks/check.ts"
import type { Log } from "./log.ts"
import { KEY_LISTS } from "./options.ts"
import type { World } from "./world.ts"

const ALL_KEYS = [undefined, ...new Set(KEY_LISTS.flat())]

/** Well under the minute after which a breaker gives up a lost probe by itself. */
const RECOVERY_SECONDS = 45

/** Gives the promise's result or error, or "no answer" if that takes more than a virtual second. */
const answerOf = async (world: World, promise: Promise<unknown>) => {
  let answer: any = "no answer"
  const keep = (value: unknown) => (answer = value)
  promise.then(keep, keep)
  await world.settle()
  for (const until = world.now + 1000; answer === "no answer" && (await world.step(until)););
  return answer
}

const stagesOf = (client: any): Array<string> => client.describe().stages.map(({ stage }: any) => stage)

const busyCounts = (report: any, path: string): Array<string> =>
  Object.entries(report ?? {}).flatMap(([name, value]) => {
    if (name !== "options" && typeof value === "object") return busyCounts(value, `${path}.${name}`)
    return ["running", "queued", "held"].includes(name) && value ? `${path}.${name} is ${JSON.stringify(value)}` : []
  })

/** Each permit, lock, run or queue place that `state()` or `health()` still shows. */
export const heldIn = async (world: World, clients: ReadonlyArray<any>) => {
  const held: Array<string> = []
  const properties: Record<string, string> = { bulkhead: "bulkhead", lock: "lock", rateLimit: "rateLimiter" }
  for (const client of clients) {
    held.push(...busyCounts(await answerOf(world, client.health()), "health"))
    for (const stage of stagesOf(client).filter((name) => name in properties)) {
      const states = await answerOf(
        world,
        Promise.all(ALL_KEYS.map((key) => client[properties[stage]!].state({ key })))
      )
      held.push(...busyCounts(states, `${stage}.state`))
    }
  }
  return held
}

/** Calls a healthy dependency with each key, once a second. Gives what is still wrong when the time is up. */
export const stillUnwell = async (log: Log, clients: ReadonlyArray<any>) => {
  const { world } = log
  const keys = new Set(log.calls.flatMap(keysOf))
  for (const { step } of log.actions) keys.add(step.control?.key)
  const lists = new Set(log.calls.flatMap(({ options }) => (options.keys ? [options.keys] : [])))
  // The breaker's `when` must leave "not found" out, or the dependency would not be well.
  const isNotFound = log.history.recoversWith && log.steady("circuitBreaker")?.when && !log.ever("throttle")

  // With room for one key each, a throttle and a breaker may hold different keys, and each refuses the other's.
  const holdsOneKey = (stage: string) => log.specs.some((spec) => spec[stage]?.maxKeys === 1)
  if (keys.size > 1 && holdsOneKey("throttle") && holdsOneKey("circuitBreaker")) return []

  const round = async () => {
    const wrong: Array<string> = []
    for (const client of clients.filter((each) => !stagesOf(each).includes("chaos"))) {
      for (const key of keys) {
        let isSent = false
        const send = () => ((isSent = true), isNotFound ? Promise.reject({ kind: "notFound" }) : { kind: "ok" })
        const got = await answerOf(world, client.execute(send, { key, cacheKey: "x", refresh: true }))
        if (!isSent) wrong.push(`a call with the key ${key} was not sent: ${got?.message ?? JSON.stringify(got)}`)
        await world.pass(250)
      }
      // Only a call with `keys` can bring an ejected key back.
      for (const list of lists) {
        await answerOf(
          world,
          client.execute(() => ({ kind: "ok" }), { keys: list, cacheKey: "x", refresh: true })
        )
        await world.pass(250)
      }
      const { status } = await answerOf(world, client.health())
      if (status !== "ok") wrong.push(`health is ${status}`)
    }
    return wrong
  }

  for (const until = world.now + RECOVERY_SECONDS * 1000; ; await world.pass(1000)) {
    const wrong = await round()
    if (wrong.length === 0 || world.now > until) return wrong
  }
}
