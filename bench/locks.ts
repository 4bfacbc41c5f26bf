/** How often a lock changes hands among eight processes, beside the latest release, on Redis and on PostgreSQL. */
import { fork } from "node:child_process"
import { once } from "node:events"
import { join } from "node:path"
import { startPostgres } from "../scripts/postgres-server.ts"
import { startRedis } from "../scripts/redis-server.ts"
import { type Build, buildIn, buildRelease, root } from "../scripts/release/builds.ts"
import { releases } from "../scripts/release/releases.ts"
import { median, printRows, type Row, whole } from "./table.ts"

const PROCESSES = 8
const ROUND_MS = 2000
const WARM_UP_ROUNDS = 8
const ROUNDS = 5

const [redis, postgres] = await Promise.all([startRedis(), startPostgres()])
const stores = { Redis: { port: redis.port }, PostgreSQL: postgres.config }

/** Gives the hand-overs a second, and the least share of an even one that a process got. */
const measure = async (store: keyof typeof stores, { dir, entries }: Build): Promise<readonly [number, number]> => {
  const files = Object.fromEntries([...entries].map(([entry, file]) => [entry, join(dir, file.default)]))
  const given = JSON.stringify({ store, config: stores[store], files })
  const children = Array.from({ length: PROCESSES }, () => fork(new URL("lockProcess.ts", import.meta.url), [given]))
  await Promise.all(children.map((child) => once(child, "message")))
  const [rates, counts] = [[] as Array<number>, children.map(() => 0)]
  for (let round = -WARM_UP_ROUNDS; round < ROUNDS; round++) {
    const start = performance.now()
    const until = Date.now() + ROUND_MS
    const answers = await Promise.all(children.map((child) => (child.send(until), once(child, "message"))))
    const turns = answers.flatMap(([tokens], process) => (tokens as Array<number>).map((token) => ({ token, process })))
    turns.sort((a, b) => a.token - b.token)
    if (round < 0) continue
    const handOvers = turns.filter(({ process }, index) => process !== turns[index - 1]?.process).length
    rates.push((1000 * handOvers) / (performance.now() - start))
    for (const { process } of turns) counts[process]!++
  }
  await Promise.all(children.map((child) => (child.kill(), once(child, "exit"))))
  return [median(rates), (PROCESSES * Math.min(...counts)) / counts.reduce((sum, count) => sum + count)]
}

const released = buildRelease(releases.at(-1)!)
const rows: Array<Row> = []
for (const store of ["Redis", "PostgreSQL"] as const) {
  const [ours, share] = await measure(store, buildIn(root))
  const [theirs] = await measure(store, released)
  rows.push({
    what: `${store}, least share ${Math.round(100 * share)}%`,
    ours: `${whole(ours)}/s`,
    peer: "the latest release",
    theirs: `${whole(theirs)}/s`,
    ratio: ours / theirs,
    target: 5
  })
}
await Promise.all([redis.stop(), postgres.stop()])
printRows(rows)
