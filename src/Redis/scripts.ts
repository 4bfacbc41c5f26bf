/**
 * The store's operations, each one atomic script that answers with one string. Times inside are whole microseconds of
 * Redis's own clock, which a double holds exactly. `docs/redis.md` describes what they store.
 */

const NOW = `
local clock = redis.call('TIME')
local now = clock[1] * 1000000 + clock[2]
`

const HELPERS = `${NOW}
local function whole(number) return string.format('%.0f', number) end
local function keep(key, micros)
  local millis = math.ceil(micros / 1000)
  if redis.call('PTTL', key) < millis then redis.call('PEXPIRE', key, whole(millis)) end
end
`

/**
 * The arithmetic of Layer/RateLimiter/meters.ts.
 * ARGV: action, cost or pause, time of the take to refund; then algorithm, limit, period and burst of each limit.
 */
const quota = `${NOW}
local key, action, cost = KEYS[1], ARGV[1], tonumber(ARGV[2])
local CRUMB = 1e-9
if action == 'Reset' then redis.call('DEL', key) end

local limits, fields = {}, { 'pause' }
for at = 4, #ARGV, 4 do
  local algorithm = ARGV[at]
  local id = ((algorithm == 't' or algorithm == 'l') and 'b' or algorithm) .. (#limits + 1)
  limits[#limits + 1] = { algorithm = algorithm, id = id, limit = tonumber(ARGV[at + 1]), per = tonumber(ARGV[at + 2]), burst = tonumber(ARGV[at + 3]) }
  fields[#fields + 1] = id
end
local stored = redis.call('HMGET', key, unpack(fields))
local paused = math.max(0, (tonumber(stored[1]) or 0) - now)
local changed = false

local function logged(m, n)
  local time, spent = string.match(redis.call('HGET', key, m.id .. ':' .. n), '(%S+) (%S+)')
  return tonumber(time), tonumber(spent)
end

local wait = 0
local asks = action == 'Take' or action == 'Check'
for i, m in ipairs(limits) do
  local used, at, head, tail = string.match(stored[i + 1] or '0 0', '(%S+) (%S+) ?(%S*) ?(%S*)')
  m.used, m.at = tonumber(used), tonumber(at)
  local needed = 0
  if m.algorithm == 's' then
    m.head, m.tail = tonumber(head) or 0, tonumber(tail) or 0
    while m.head < m.tail do
      local time, spent = logged(m, m.head)
      if time + m.per > now then break end
      redis.call('HDEL', key, m.id .. ':' .. m.head)
      m.head, m.used, changed = m.head + 1, m.used - spent, true
    end
    if m.head == m.tail then m.used = 0 end
    local over, n = asks and m.used + cost - m.limit or 0, m.head
    while over > CRUMB and n < m.tail do
      local time, spent = logged(m, n)
      needed, over, n = time + m.per - now, over - spent, n + 1
    end
  elseif m.algorithm == 'f' then
    if now >= m.at + m.per then m.used = 0 end
    if m.used + cost > m.limit + CRUMB and m.used > 0 then needed = m.at + m.per - now end
  else
    if m.used > m.burst then m.used, changed = m.burst, true end
    m.used = math.max(0, m.used - math.max(0, now - m.at) * m.limit / m.per)
    m.at = now
    local over = m.used - (m.algorithm == 'l' and 0 or m.burst - cost)
    if over > CRUMB then needed = over * m.per / m.limit end
  end
  if asks then wait = math.max(wait, paused, needed) end
end

if action == 'Take' and wait == 0 and cost > 0 then
  changed = true
  for _, m in ipairs(limits) do
    if m.algorithm == 's' then
      redis.call('HSET', key, m.id .. ':' .. m.tail, string.format('%.0f %.17g', now, cost))
      m.tail, m.at = m.tail + 1, now
    elseif m.used == 0 then
      m.at = now
    end
    m.used = m.used + cost
  end
elseif action == 'Refund' then
  changed = true
  local takenAt = tonumber(ARGV[3])
  for _, m in ipairs(limits) do
    if m.algorithm == 's' then
      for n = m.tail - 1, m.head, -1 do
        local time, spent = logged(m, n)
        if time < takenAt then break end
        if time == takenAt and spent == cost then
          redis.call('HSET', key, m.id .. ':' .. n, string.format('%.0f 0', time))
          m.used = math.max(0, m.used - cost)
          break
        end
      end
    elseif m.algorithm ~= 'f' or takenAt >= m.at then
      m.used = math.max(0, m.used - cost)
    end
  end
elseif action == 'Pause' and cost > paused then
  changed, paused = true, cost
  redis.call('HSET', key, 'pause', string.format('%.0f', now + cost))
end

local reply, writes, longest = string.format('%d %d %d', now, math.ceil(wait), paused), {}, paused
for _, m in ipairs(limits) do
  local reset = 0
  if m.used > CRUMB then
    reset = (m.algorithm == 's' or m.algorithm == 'f') and m.at + m.per - now or m.used * m.per / m.limit
  end
  longest = math.max(longest, reset)
  local used = string.format('%.15g', m.used)
  reply = string.format('%s %s %d', reply, used, math.ceil(reset))
  writes[#writes + 1] = m.id
  writes[#writes + 1] = m.head and string.format('%s %d %d %d', used, m.at, m.head, m.tail) or string.format('%s %d', used, m.at)
end
if changed then
  redis.call('HSET', key, unpack(writes))
  redis.call('PEXPIRE', key, string.format('%d', math.ceil(longest / 1000) + 1000))
end
return reply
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
