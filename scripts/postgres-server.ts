/** A real PostgreSQL on loopback, for the tests and the benchmark. */
import { execFile, execFileSync } from "node:child_process"
import { chownSync, existsSync, globSync, mkdtempSync, rmSync } from "node:fs"
import { tmpdir } from "node:os"
import { delimiter, join } from "node:path"
import { promisify } from "node:util"
import { freePort } from "./redis-server.ts"

const folders = [...process.env.PATH!.split(delimiter), ...globSync("/usr/lib/postgresql/*/bin")]
const tools = ["initdb", "pg_ctl", "pg_basebackup"]
const bin = folders.find((folder) => tools.every((tool) => existsSync(join(folder, tool))))

export const hasPostgres = bin !== undefined

export const howToGetPostgres =
  "Install PostgreSQL (Debian: apt-get install postgresql; macOS: brew install postgresql)."

export interface PostgresServer {
  readonly config: { readonly host: string; readonly port: number; readonly user: string; readonly database: string }
  readonly start: () => Promise<unknown>
  /** Stops it as a crash would. It can be started again. */
  readonly kill: () => Promise<unknown>
  readonly stop: () => Promise<void>
  /** Makes a standby a primary. */
  readonly promote: () => Promise<unknown>
}

/** Given a `primary`, it is a standby that streams from that one. */
export const startPostgres = async (primary?: PostgresServer): Promise<PostgresServer> => {
  const [port, dir] = [await freePort(), mkdtempSync(join(tmpdir(), "resilience-postgres-"))]
  const idOf = (flag: string): number => Number(execFileSync("id", [flag, "postgres"]))
  // It refuses to run as root.
  const owner = process.getuid?.() === 0 ? { uid: idOf("-u"), gid: idOf("-g") } : undefined
  if (owner !== undefined) chownSync(dir, owner.uid, owner.gid)
  const [options, data] = [{ ...owner, cwd: dir }, join(dir, "data")]
  const run = (tool: string, ...args: Array<string>): Promise<unknown> =>
    promisify(execFile)(join(bin!, tool), ["-D", data, ...args], options)

  const start = (): Promise<unknown> =>
    run("pg_ctl", "-l", join(dir, "log"), "-o", `-h 127.0.0.1 -p ${port} -k ${dir}`, "-w", "start")
  const stopNow = (): void => {
    if (existsSync(join(data, "postmaster.pid")))
      execFileSync(join(bin!, "pg_ctl"), ["-D", data, "-m", "immediate", "stop"], options)
    rmSync(dir, { recursive: true, force: true })
  }
  process.once("exit", stopNow)
  if (primary === undefined) await run("initdb", "-U", "postgres", "-A", "trust", "-E", "UTF8", "--no-sync")
  else {
    const source = `host=127.0.0.1 port=${primary.config.port} user=postgres`
    await run("pg_basebackup", "-d", source, "--write-recovery-conf", "--checkpoint=fast", "--no-sync")
  }
  await start()
  return {
    config: { host: "127.0.0.1", port, user: "postgres", database: "postgres" },
    start,
    kill: () => run("pg_ctl", "-m", "immediate", "-w", "stop"),
    promote: () => run("pg_ctl", "-w", "promote"),
    stop: async () => {
      process.off("exit", stopNow)
      stopNow()
    }
  }
}
