/** A short run on each store. `npm run stress:stores` makes a long one. */
import { expect, it } from "vitest"
import { hasPostgres } from "../../../scripts/postgres-server.ts"
import { hasRedis } from "../../../scripts/redis-server.ts"
import { turmoil } from "./turmoil.ts"

for (const [store, isInstalled] of [
  ["Redis", hasRedis],
  ["PostgreSQL", hasPostgres],
  ["SQLite", true]
] as const)
  it.runIf(isInstalled || process.env.CI === "true")(
    `locks, limits and permits hold on ${store} while processes and links fail`,
    { timeout: 120_000 },
    async () => expect((await turmoil(store, 3, 1)).problems).toEqual([])
  )
