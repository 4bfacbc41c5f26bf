/** Runs code blocks. They share one process, since loading Effect takes longer than most of them do. */
import { fork } from "node:child_process"
import { once } from "node:events"
import { writeFileSync } from "node:fs"
import { join } from "node:path"
import { pathToFileURL } from "node:url"
import type { Ended } from "./child.ts"
import { type Block, nameOf } from "./pages.ts"
import { toModule } from "./toModule.ts"

const HUNG_SECONDS = 20

/** The files that examples read. */
const files = { "users.json": '{ "retry": { "retries": 2 } }', ".env": "USERS_RETRY_RETRIES=2\n" }

/** Runs them in `dir`, and gives a line for each that threw. One that hangs or ends the process is the last to run. */
export const run = async (blocks: ReadonlyArray<Block>, dir: string): Promise<Array<string>> => {
  for (const [name, text] of Object.entries(files)) writeFileSync(join(dir, name), text)
  const urls = blocks.map((block) => {
    const file = join(dir, `${nameOf(block)}.mjs`)
    writeFileSync(file, toModule(block.code))
    return pathToFileURL(file).href
  })

  const problems: Array<string> = []
  let ended = 0
  const blame = (what: string): void => void problems.push(`${blocks[ended]!.page}:${blocks[ended]!.line}: ${what}`)

  const child = fork(join(import.meta.dirname, "child.ts"), urls, {
    cwd: dir,
    env: {},
    stdio: ["ignore", "ignore", "inherit", "ipc"]
  })
  const watchdog = setTimeout(() => child.kill("SIGKILL"), HUNG_SECONDS * 1000)
  child.on("message", ({ error }: Ended) => {
    if (error !== undefined) blame(`threw ${error}`)
    ended++
    watchdog.refresh()
  })
  const [status] = await once(child, "close")
  clearTimeout(watchdog)

  if (ended < blocks.length) blame(child.killed ? `hung for ${HUNG_SECONDS} s` : "ended the process")
  else if (status !== 0) problems.push(`A block set the exit code to ${status}`)
  return problems
}
