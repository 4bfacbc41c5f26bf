/** Real Redis servers on loopback, for the tests, the benchmark and the example. */
import { type ChildProcess, spawn, spawnSync } from "node:child_process"
import { once } from "node:events"
import { mkdtempSync, rmSync } from "node:fs"
import { type AddressInfo, createServer } from "node:net"
import { tmpdir } from "node:os"
import { join } from "node:path"

export const hasRedis = spawnSync("redis-server", ["--version"]).status === 0

export const howToGetRedis = "Install redis-server (Debian: apt-get install redis-server; macOS: brew install redis)."

export const freePort = async (): Promise<number> => {
  const server = createServer().listen(0, "127.0.0.1")
  await once(server, "listening")
  const { port } = server.address() as AddressInfo
  await once(server.close(), "close")
  return port
}

export interface RedisServer {
  readonly port: number
  readonly busPort: number
  readonly start: () => Promise<void>
  readonly signal: (signal: NodeJS.Signals) => void
  /** Kills it, so that it loses its data. It can be started again. */
  readonly kill: () => Promise<void>
  readonly stop: () => Promise<void>
}

export const startRedis = async (cluster = false): Promise<RedisServer> => {
  const [port, busPort] = [await freePort(), await freePort()]
  const dir = mkdtempSync(join(tmpdir(), "resilience-redis-"))
  const options = {
    port,
    bind: "127.0.0.1",
    save: "",
    dir,
    ...(cluster && { "cluster-enabled": "yes", "cluster-port": busPort })
  }
  let child: ChildProcess | undefined
  const killNow = (): void => void child?.kill("SIGKILL")
  process.once("exit", killNow)

  const start = (): Promise<void> =>
    new Promise((resolve, reject) => {
      let log = ""
      child = spawn(
        "redis-server",
        Object.entries(options).flatMap(([name, value]) => [`--${name}`, String(value)]),
        { stdio: ["ignore", "pipe", "inherit"] }
      )
      child.stdout!.on(
        "data",
        (chunk: Buffer) => /ready to accept connections/i.test((log += chunk.toString())) && resolve()
      )
      child.once("error", reject).once("exit", () => reject(new Error(`redis-server ended:\n${log}`)))
    })
  const kill = async (): Promise<void> => {
    if (child?.kill("SIGKILL") === true) await once(child, "exit")
    child = undefined
  }
  const stop = async (): Promise<void> => {
    await kill()
    process.off("exit", killNow)
    rmSync(dir, { recursive: true, force: true })
  }
  await start()
  return { port, busPort, start, kill, stop, signal: (signal) => void child?.kill(signal) }
}
