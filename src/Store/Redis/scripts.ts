/**
 * The store's operations, each one atomic script that answers with one string. Times inside are whole microseconds of
 * Redis's own clock, which a double holds exactly. `docs/redis.md` describes what they store.
 */

import { NOW, quota } from "./quotaScript.ts"

const HELPERS = `${NOW}
local function whole(number) return string.format('%.0f', number) end
local function keep(key, micros)
  local millis = math.ceil(micros / 1000)
  if redis.call('PTTL', key) < millis then redis.call('PEXPIRE', key, whole(millis)) end
end
`

/** KEYS: holders, token. ARGV: holder, limit, ttl. The token follows the clock, so it also rises past a flush. */
const acquire = `${HELPERS}
redis.call('ZREMRANGEBYSCORE', KEYS[1], '-inf', whole(now))
redis.call('ZREM', KEYS[1], ARGV[1])
local held = redis.call('ZCARD', KEYS[1])
if held >= tonumber(ARGV[2]) then return '0 ' .. held end
local ttl = tonumber(ARGV[3])
redis.call('ZADD', KEYS[1], whole(now + ttl), ARGV[1])
keep(KEYS[1], ttl)
local token = whole(math.max(now, (tonumber(redis.call('GET', KEYS[2])) or 0) + 1))
redis.call('SET', KEYS[2], token, 'PX', whole((ttl + token - now) / 1000 + 600000))
return token .. ' ' .. (held + 1)
`

/** ARGV: holder, ttl. */
const renew = `${HELPERS}
if (tonumber(redis.call('ZSCORE', KEYS[1], ARGV[1])) or 0) <= now then return '0' end
redis.call('ZADD', KEYS[1], whole(now + ARGV[2]), ARGV[1])
keep(KEYS[1], tonumber(ARGV[2]))
return '1'
`

const release = `return tostring(redis.call('ZREM', KEYS[1], ARGV[1]))`

const readEntry = `return redis.call('GET', KEYS[1]) or '0'`

/** ARGV: what follows the version (nothing, or a space and the value), time to keep, version it is based on. */
const writeEntry = `${HELPERS}
local version = tonumber(string.match(redis.call('GETRANGE', KEYS[1], 0, 20), '^%d+')) or 0
if version > tonumber(ARGV[3]) and version < 2 ^ 53 then return '0' end
local next = whole(version < 2 ^ 53 and math.max(now, version + 1) or now)
redis.call('SET', KEYS[1], next .. ARGV[1], 'PX', whole(math.ceil(ARGV[2] / 1000)))
return '1'
`

const PRUNE_CIRCUITS = `${HELPERS}
for _, field in ipairs(redis.call('ZRANGEBYSCORE', KEYS[3], '-inf', whole(now), 'LIMIT', 0, 100)) do
  redis.call('HDEL', KEYS[1], field)
  redis.call('ZREM', KEYS[2], field)
  redis.call('ZREM', KEYS[3], field)
end
local function versionOf(field)
  local live = (tonumber(redis.call('ZSCORE', KEYS[3], field)) or 0) > now
  return live and redis.call('HEXISTS', KEYS[1], field) == 1 and tonumber(redis.call('ZSCORE', KEYS[2], field)) or 0
end
`

/** KEYS: values, versions, expiries. ARGV: field, value, time to keep, version it is based on. */
const writeCircuit = `${PRUNE_CIRCUITS}
local field, keepFor = ARGV[1], tonumber(ARGV[3])
local version = versionOf(field)
if version > tonumber(ARGV[4]) then return cjson.encode({ whole(now), '0', whole(version), redis.call('HGET', KEYS[1], field) }) end
version = whole(math.max(now, (tonumber(redis.call('ZREVRANGE', KEYS[2], 0, 0, 'WITHSCORES')[2]) or 0) + 1))
redis.call('HSET', KEYS[1], field, ARGV[2])
redis.call('ZADD', KEYS[2], version, field)
redis.call('ZADD', KEYS[3], whole(now + keepFor), field)
for _, key in ipairs(KEYS) do keep(key, keepFor) end
return cjson.encode({ whole(now), '1', version, ARGV[2] })
`

export const PAGE = 500

/** ARGV: the last version seen. Answers with the time, then field, version and value (empty if expired) of each change. */
const readCircuits = `${PRUNE_CIRCUITS}
local reply = { whole(now) }
local changes = redis.call('ZRANGEBYSCORE', KEYS[2], '(' .. ARGV[1], '+inf', 'WITHSCORES', 'LIMIT', 0, ${PAGE})
for i = 1, #changes, 2 do
  reply[#reply + 1] = changes[i]
  reply[#reply + 1] = whole(tonumber(changes[i + 1]))
  reply[#reply + 1] = versionOf(changes[i]) > 0 and redis.call('HGET', KEYS[1], changes[i]) or ''
end
return cjson.encode(reply)
`

const ping = `return tostring(redis.call('EXISTS', KEYS[1]))`

export const scripts = { quota, acquire, renew, release, readEntry, writeEntry, writeCircuit, readCircuits, ping }

export type ScriptName = keyof typeof scripts
