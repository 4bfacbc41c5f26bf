/**
 * The store's operations, each one atomic script that answers with one string. Times inside are whole microseconds of
 * Redis's own clock, which a double holds exactly. `docs/reference/sharing.md` describes what they store.
 */
import { readCircuits, writeCircuit } from "./circuits.ts"
import { NOW } from "./common.ts"
import { acquire, release, renew } from "./leases.ts"
import { quota } from "./quota.ts"

const readEntry = `return redis.call('GET', KEYS[1]) or '0'`

/** ARGV: what follows the version (nothing, or a space and the value), time to keep, version it is based on. */
const writeEntry = `${NOW}
local version = (string.match(call('GETRANGE', KEYS[1], 0, 20), '^%d+') or 0) + 0.0
if version > tonumber(ARGV[3]) and version < 2 ^ 53 then return '0' end
local next = whole(version < 2 ^ 53 and max(now, version + 1) or now)
call('SET', KEYS[1], next .. ARGV[1], 'PX', whole(ceil(ARGV[2] / 1000)))
return '1'
`

const ping = `redis.call('EXISTS', KEYS[1]) return '1'`

export const scripts = { quota, acquire, renew, release, readEntry, writeEntry, writeCircuit, readCircuits, ping }

export type ScriptName = keyof typeof scripts
