/** One process of a fleet. It runs the named action for each message, and answers with its result. */
import { appendFileSync } from "node:fs"
import { setTimeout as sleep } from "node:timers/promises"
import { Resilience } from "../../src/index.ts"
import { RedisStoreLayer } from "../../src/Store/Redis/index.ts"
import { SqlStoreLayer } from "../../src/Store/Sql/index.ts"
import { connect } from "./Redis/support.ts"

const [library, ...where] = process.argv.slice(2)
const commandTimeout = "2s"
const sqlClients = {
  pg: async () => new (await import("pg")).Pool(JSON.parse(where[0]!)).on("error", () => {}),
  "node:sqlite": async () => new (await import("node:sqlite")).DatabaseSync(where[0]!),
  "better-sqlite3": async () => new (await import("better-sqlite3")).default(where[0])
}
const layer =
  library! in sqlClients
    ? SqlStoreLayer({ client: await sqlClients[library!](), commandTimeout })
    : RedisStoreLayer({ client: (await connect(library, where.map(Number))).client, commandTimeout })
const policies = new Map()
let events: Array<string> = []

const policyOf = (spec) => {
  if (!policies.has(spec.name))
    policies.set(
      spec.name,
      Resilience.toPromise(spec, { layer, onEvent: ({ _tag }) => _tag.startsWith("Store") && events.push(_tag) })
    )
  return policies.get(spec.name)
}

const named = (promise) => promise.catch((error) => (error._tag ? `${error._tag}:${error.reason}` : error.message))

const actions = {
  /** `count` calls at once. With `log`, each writes its start and its end to that file. */
  call: ({ count = 1, fail, key, log, millis = 0, spec }) =>
    Promise.all(
      Array.from({ length: count }, () =>
        named(
          policyOf(spec).execute(
            async ({ fencingToken = 0, signal }) => {
              if (log) appendFileSync(log, `in ${fencingToken}\n`)
              await sleep(millis, undefined, { signal })
              if (log) appendFileSync(log, `out ${fencingToken}\n`)
              if (fail) throw new Error("boom")
              return "ok"
            },
            { key }
          )
        )
      )
    ),
  control: async ({ handle, method, spec }) =>
    JSON.parse(JSON.stringify((await named(policyOf(spec)[handle][method]())) ?? null) ?? "null"),
  events: () => [events, (events = [])][0]
}

process.on("message", async ({ action, id, ...args }: any) =>
  process.send!({ id, result: await actions[action](args) })
)
process.on("disconnect", () => process.exit())
process.send!({ id: 0 })
