/** Four processes share a store while they are stopped and killed, and their links are slowed and cut. */
import { type ChildProcess, fork } from "node:child_process"
import { on, once } from "node:events"
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { DatabaseSync } from "node:sqlite"
import { setTimeout as sleep } from "node:timers/promises"
import { startPostgres } from "../../../scripts/postgres-server.ts"
import { startRedis } from "../../../scripts/redis-server.ts"
import { type SlowLink, slowLink } from "../../../scripts/slow-link.ts"
import { seeded } from "../../support/index.ts"
import { type Call, faultsIn, now, TTL } from "./checks.ts"

/** A probe of a silent store is repeated only after 5 s. The rest is room for a busy machine. */
const RECOVERY_MS = 15_000

interface Server {
  readonly drivers: ReadonlyArray<string>
  readonly port?: number
  readonly file?: string
  readonly stop?: () => Promise<void>
}

export const stores = {
  Redis: async () => ({ ...(await startRedis()), drivers: ["redis", "ioredis"] }),
  PostgreSQL: async () => {
    const { config, stop } = await startPostgres()
    return { port: config.port, stop, drivers: ["pg", "@effect/sql-pg"] }
  },
  SQLite: async (dir) => {
    const file = join(dir, "shared.db")
    using database = new DatabaseSync(file)
    database.exec("PRAGMA journal_mode = WAL")
    return { file, drivers: ["node:sqlite", "better-sqlite3"] }
  }
} satisfies Record<string, (dir: string) => Promise<Server>>

/** One place in the fleet, with its own link, so that a process can be cut off while the others go on. */
class Member {
  readonly crashes: Array<string> = []
  readonly link: SlowLink | undefined
  private readonly args: Array<string>
  private child: ChildProcess | undefined

  constructor(args: Array<string>, link: SlowLink | undefined) {
    this.args = args
    this.link = link
  }

  async start() {
    const child = fork(new URL("worker.ts", import.meta.url), this.args, { execArgv: ["--no-warnings"], silent: true })
    this.child = child
    let said = ""
    child.stdout!.resume()
    child.stderr!.on("data", (text) => (said = (said + text).slice(-2000)))
    child.on("error", () => {})
    child.on("close", (code, signal) => {
      if (signal !== "SIGKILL") this.crashes.push(`A process on ${this.args[0]} ended with ${code ?? signal}: ${said}`)
    })
    if (!(await this.says("start", 60_000))) throw new Error(`A process on ${this.args[0]} did not start: ${said}`)
  }

  /** Whether it came true in time. */
  ask(request: "serve" | "rest" | "fill") {
    this.child!.send(request)
    return this.says(request)
  }

  signal(signal: NodeJS.Signals) {
    return this.child?.kill(signal) === true
  }

  async kill() {
    if (this.signal("SIGKILL")) await once(this.child!, "exit")
  }

  async says(expected: string, millis = RECOVERY_MS) {
    const signal = AbortSignal.timeout(millis)
    try {
      for await (const [message] of on(this.child!, "message", { signal })) if (message === expected) break
      return true
    } catch {
      return false
    }
  }
}

/** A stop or a kill waits a little for its process to take the lock, since that is when it does most harm. */
const faults = {
  stop: async (member: Member, millis) => {
    await member.says("locked", TTL)
    member.signal("SIGSTOP")
    await sleep(millis)
    member.signal("SIGCONT")
  },
  kill: async (member: Member) => {
    await member.says("locked", TTL)
    await member.kill()
    await member.start()
  },
  slow: async ({ link }: Member, millis) => {
    link!.delayMs = millis / 4
    await sleep(millis)
  },
  cut: async ({ link }: Member) => link!.cut(),
  /** The store acts on what it is sent, and its answers are lost. */
  mute: async ({ link }: Member, millis) => {
    link!.isMute = true
    await sleep(millis)
    link!.cut()
    link!.isMute = false
  }
}

/** One member's faults. They are dealt from a deck, so that a short run has each kind. */
const scheduleOf = (random: () => number, deck: Array<string>, seconds: number) => {
  const steps: Array<{ calmMs: number; delayMs: number; fault: string; millis: number }> = []
  for (let left = seconds * 1000, cards: Array<string> = []; left > 0;) {
    if (cards.length === 0) cards = [...deck]
    const fault = cards.splice(Math.floor(random() * cards.length), 1)[0]!
    const [calmMs, delayMs] = [200 + random() * 600, random() < 0.5 ? 0 : random() * 20]
    const millis = fault === "cut" ? 0 : random() * 2.5 * TTL
    steps.push({ calmMs, delayMs, fault, millis })
    left -= calmMs + millis
  }
  return steps
}

/** The seed fixes the faults and their order, but not how the processes interleave. */
export const turmoil = async (store: keyof typeof stores, seconds: number, seed: number) => {
  const dir = mkdtempSync(join(tmpdir(), "resilience-turmoil-"))
  const log = join(dir, "log")
  writeFileSync(log, "")
  const { drivers, file, port, stop }: Server = await stores[store](dir)
  const fleet: Array<Member> = []
  // A stopped process does not notice that its parent has gone.
  const clean = () => {
    for (const member of fleet) member.signal("SIGKILL")
    rmSync(dir, { recursive: true, force: true, maxRetries: 3 })
  }
  process.once("exit", clean)
  try {
    for (const driver of [...drivers, ...drivers]) {
      const link = port === undefined ? undefined : await slowLink(port, 0)
      fleet.push(new Member([driver, file ?? String(link!.port), log], link))
    }
    const everyone = async (request) => (await Promise.all(fleet.map((member) => member.ask(request)))).every(Boolean)
    await Promise.all(fleet.map((member) => member.start()))
    const problems = (await everyone("serve")) ? [] : ["A process was not served before the first fault"]

    const [random, deck] = [seeded(seed), port === undefined ? ["stop", "stop", "kill"] : Object.keys(faults)]
    const schedules = fleet.map(() => scheduleOf(random, deck, seconds))
    await Promise.all(
      fleet.map(async (member, index) => {
        for (const { calmMs, delayMs, fault, millis } of schedules[index]!) {
          if (member.link) member.link.delayMs = delayMs
          await sleep(calmMs)
          await faults[fault](member, millis)
        }
        if (member.link) member.link.delayMs = 0
      })
    )

    const calmAt = now()
    if (!(await everyone("serve"))) problems.push(`A process was not served ${RECOVERY_MS} ms after the last fault`)
    const recoveryMs = Math.round(now() - calmAt)
    if (!(await everyone("rest"))) problems.push("A call never ended")
    else
      for (const member of fleet) {
        if (await member.ask("fill")) continue
        problems.push("A process could not take all the bulkhead's permits while the others were idle")
        break
      }

    await Promise.all(fleet.map((member) => member.kill()))
    // A call's last line replaces its first.
    const lines = readFileSync(log, "utf8").split("\n").filter(Boolean)
    const calls = [
      ...new Map<string, Call>(lines.map((line) => JSON.parse(line)).map((call) => [call.id, call])).values()
    ]
    problems.push(...faultsIn(calls), ...fleet.flatMap(({ crashes }) => crashes))
    return { problems, calls: calls.length, faults: schedules.flat().length, recoveryMs }
  } finally {
    process.off("exit", clean)
    clean()
    for (const { link } of fleet) link?.close()
    await stop?.()
  }
}
