import { KEEP, NOW } from "./common.ts"

/** Each name has three keys: values, versions and expiries. */
const HELPERS = `${NOW}
local function valueOf(values, expiries, field)
  return tonumber(call('ZSCORE', expiries, field) or 0) > now and call('HGET', values, field)
end
`

/** ARGV: field, value, time to keep, version it is based on. */
export const writeCircuit = `${HELPERS}${KEEP}
for _, old in ipairs(call('ZRANGEBYSCORE', KEYS[3], '-inf', whole(now), 'LIMIT', 0, 100)) do
  call('HDEL', KEYS[1], old)
  call('ZREM', KEYS[2], old)
  call('ZREM', KEYS[3], old)
end
local field, keepFor = ARGV[1], ARGV[3] + 0.0
local value = valueOf(KEYS[1], KEYS[3], field)
local version = value and tonumber(call('ZSCORE', KEYS[2], field) or 0) or 0
if version > tonumber(ARGV[4]) then return cjson.encode({ whole(now), '0', whole(version), value }) end
version = whole(max(now, tonumber(call('ZREVRANGE', KEYS[2], 0, 0, 'WITHSCORES')[2] or 0) + 1))
call('HSET', KEYS[1], field, ARGV[2])
call('ZADD', KEYS[2], version, field)
call('ZADD', KEYS[3], whole(now + keepFor), field)
for _, key in ipairs(KEYS) do keep(key, keepFor) end
return cjson.encode({ whole(now), '1', version, ARGV[2] })
`

/** The most changes in one answer. */
export const PAGE = 500

/**
 * ARGV: for each name, the last version seen. Answers with the time, and then a list for each name: "more" if the page is
 * full, "end", or an error; then field, version and value (empty if expired) of each change.
 */
export const readCircuits = `${HELPERS}
local reply, room = { whole(now) }, ${PAGE}
local function read(values, versions, expiries, seen)
  if room == 0 then return { 'more' } end
  local changes = call('ZRANGEBYSCORE', versions, '(' .. seen, '+inf', 'WITHSCORES', 'LIMIT', 0, room)
  room = room - floor(#changes / 2)
  local part = { room == 0 and 'more' or 'end' }
  for i = 1, #changes, 2 do
    part[#part + 1] = changes[i]
    part[#part + 1] = whole(tonumber(changes[i + 1]))
    part[#part + 1] = valueOf(values, expiries, changes[i]) or ''
  end
  return part
end
for n = 1, #ARGV do
  local isRead, part = pcall(read, KEYS[3 * n - 2], KEYS[3 * n - 1], KEYS[3 * n], ARGV[n])
  reply[n + 1] = isRead and part or { tostring(type(part) == 'table' and part.err or part) }
end
return cjson.encode(reply)
`
