/** Runs each query of the Grafana dashboard on a real Prometheus that scrapes an example. Needs a build. */
import { type ChildProcessWithoutNullStreams, spawn, spawnSync } from "node:child_process"
import { once } from "node:events"
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { createInterface } from "node:readline"
import { setTimeout as sleep } from "node:timers/promises"
import { freePort } from "./redis-server.ts"

interface Dashboard {
  readonly templating: {
    readonly list: ReadonlyArray<{ type: string; name: string; query: string; allValue?: string }>
  }
  readonly panels: ReadonlyArray<{ title: string; targets?: ReadonlyArray<{ expr: string; legendFormat?: string }> }>
}

interface Query {
  readonly title: string
  readonly expr: string
  /** Those that its legend or its variable reads. */
  readonly labels: ReadonlyArray<string>
}

interface Answer {
  readonly error?: string
  readonly data: { readonly result: ReadonlyArray<{ metric: Record<string, string>; value: [number, string] }> }
}

const LONGEST_MS = 22_000

const queriesOf = ({ panels, templating }: Dashboard): ReadonlyArray<Query> => {
  const values = new Map([
    ["__rate_interval", "1m"],
    ...templating.list.map(({ allValue, name }) => [name, allValue] as const)
  ])
  const ofVariables = templating.list
    .filter(({ type }) => type === "query")
    .map(({ name, query }) => {
      const [, expr = query, label = name] = /^label_values\((.+), (\w+)\)$/.exec(query) ?? []
      return { title: `Variable ${name}`, expr, labels: [label] }
    })
  const ofPanels = panels.flatMap(({ targets = [], title }) =>
    targets.map(({ expr, legendFormat = "" }) => ({
      title,
      expr: expr.replace(/\$(\w+)/g, (whole, name: string) => values.get(name) ?? whole),
      labels: [...legendFormat.matchAll(/\{\{(\w+)\}\}/g)].map(([, label]) => label!)
    }))
  )
  return [...ofVariables, ...ofPanels]
}

const faultOf = async (address: string, { expr, labels }: Query): Promise<string | undefined> => {
  const url = `http://${address}/api/v1/query?query=${encodeURIComponent(expr)}`
  try {
    const { data, error } = (await (await fetch(url, { signal: AbortSignal.timeout(2000) })).json()) as Answer
    if (error !== undefined) return error
    const series = data.result.filter(({ value }) => value[1] !== "NaN")
    if (series.length === 0) return "no series"
    const missing = labels.find((label) => series.some(({ metric }) => !(label in metric)))
    return missing && `no label "${missing}"`
  } catch (error) {
    return `Prometheus did not answer: ${String(error)}`
  }
}

if (spawnSync("prometheus", ["--version"]).status !== 0)
  throw new Error("Install Prometheus (Debian: apt-get install prometheus; macOS: brew install prometheus).")

const queries = queriesOf(JSON.parse(readFileSync("docs/dashboard.json", "utf8")) as Dashboard)
const dir = mkdtempSync(join(tmpdir(), "resilience-prometheus-"))
const children: Array<ChildProcessWithoutNullStreams> = []
let log = ""

const start = (command: string, ...args: Array<string>): ChildProcessWithoutNullStreams => {
  const child = spawn(command, args)
  child.stderr.on("data", (chunk: Buffer) => (log += chunk.toString()))
  children.push(child)
  return child
}

try {
  const deadline = AbortSignal.timeout(LONGEST_MS)
  const example = start(process.execPath, "examples/admin.ts", "--stay")
  const [line] = (await once(createInterface(example.stdout), "line", { signal: deadline })) as [string]
  const targets = [new URL(/http:\S+/.exec(line)![0]).host]
  const [config, address] = [join(dir, "prometheus.yml"), `127.0.0.1:${await freePort()}`]
  writeFileSync(
    config,
    JSON.stringify({ scrape_configs: [{ job_name: "shop", scrape_interval: "1s", static_configs: [{ targets }] }] })
  )
  start("prometheus", `--config.file=${config}`, `--storage.tsdb.path=${dir}/data`, `--web.listen-address=${address}`)

  // Prometheus takes some seconds to find its target, and a rate needs two scrapes.
  const faults = new Map(queries.map((query) => [query, "not run"]))
  while (faults.size > 0 && !deadline.aborted) {
    await sleep(500)
    await Promise.all(
      [...faults.keys()].map(async (query) => {
        const fault = await faultOf(address, query)
        if (fault === undefined) faults.delete(query)
        else faults.set(query, fault)
      })
    )
  }
  for (const [{ expr, title }, fault] of faults) console.error(`${title}: ${fault}\n  ${expr}`)
  console.log(`${queries.length - faults.size} of the dashboard's ${queries.length} queries give series`)
  if (faults.size > 0) process.exitCode = 1
  if (faults.size < queries.length) log = ""
} finally {
  process.stderr.write(log)
  for (const child of children) if (child.kill("SIGKILL")) await once(child, "exit")
  rmSync(dir, { recursive: true, force: true })
}
