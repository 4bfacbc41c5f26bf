export const NOW = `
local clock = redis.call('TIME')
local now = clock[1] * 1000000 + clock[2]
`

/**
 * The arithmetic of Store/meters.ts, for each of KEYS in turn. State is packed doubles, since reading and
 * writing numbers as text would take most of the time.
 * ARGV: action, cost or pause, time of the take to refund; then algorithm, limit, period and burst of each limit.
 * Answer: the time; then for each key the wait (-1 if it is not a quota), the pause, and each limit's use and reset time.
 */
export const quota = `${NOW}
local call, pcall, pack, unpackDoubles, format, ceil = redis.call, redis.pcall, struct.pack, struct.unpack, string.format, math.ceil
local action, cost = ARGV[1], tonumber(ARGV[2])
local asks = action == 'Take' or action == 'Check'
local CRUMB = 1e-9

local limits, fields, writes = {}, { 'times' }, {}
for at = 4, #ARGV, 4 do
  local algorithm = ARGV[at]
  local id = ((algorithm == 't' or algorithm == 'l') and 'b' or algorithm) .. (#limits + 1)
  limits[#limits + 1] = { algorithm = algorithm, id = id, limit = tonumber(ARGV[at + 1]), per = tonumber(ARGV[at + 2]), burst = tonumber(ARGV[at + 3]), used = 0, at = 0 }
  fields[#fields + 1] = id
end

local function logged(key, m, n)
  local time, spent = unpackDoubles('<dd', call('HGET', key, m.id .. ':' .. n))
  return time, spent
end

-- Brings a meter up to now. Gives the wait for the cost, and whether the stored state is out of date.
local function load(key, m, stored)
  local used, at, head, tail = 0, 0, 0, 0
  if stored then used, at, head, tail = unpackDoubles('<dddd', stored) end
  local needed, changed = 0, false
  if m.algorithm == 's' then
    while head < tail do
      local time, spent = logged(key, m, head)
      if time + m.per > now then break end
      call('HDEL', key, m.id .. ':' .. head)
      head, used, changed = head + 1, used - spent, true
    end
    if head == tail then used = 0 end
    local over, n = asks and used + cost - m.limit or 0, head
    while over > CRUMB and n < tail do
      local time, spent = logged(key, m, n)
      needed, over, n = time + m.per - now, over - spent, n + 1
    end
  elseif m.algorithm == 'f' then
    if now >= at + m.per then used = 0 end
    if used + cost > m.limit + CRUMB and used > 0 then needed = at + m.per - now end
  else
    if used > m.burst then used, changed = m.burst, true end
    if now > at then used = used - (now - at) * m.limit / m.per end
    if used < 0 then used = 0 end
    at = now
    local over = used - (m.algorithm == 'l' and 0 or m.burst - cost)
    if over > CRUMB then needed = over * m.per / m.limit end
  end
  m.used, m.at, m.head, m.tail = used, at, head, tail
  return needed, changed
end

local function refund(key, m, takenAt)
  local found = m.algorithm ~= 's' and (m.algorithm ~= 'f' or takenAt >= m.at)
  for n = m.tail - 1, m.head, -1 do
    local time, spent = logged(key, m, n)
    if time < takenAt then break end
    if time == takenAt and spent == cost then
      call('HSET', key, m.id .. ':' .. n, pack('<dd', time, 0))
      found = true
      break
    end
  end
  if found then m.used = math.max(0, m.used - cost) end
end

local function decide(key)
  if action == 'Reset' then call('DEL', key) end
  local stored = pcall('HMGET', key, unpack(fields))
  if stored.err then return '-1' end
  local pausedUntil, expiry = 0, 0
  if stored[1] then pausedUntil, expiry = unpackDoubles('<dd', stored[1]) end
  local paused = pausedUntil > now and pausedUntil - now or 0
  local wait, changed = asks and paused or 0, action == 'Refund'
  for i = 1, #limits do
    local needed, stale = load(key, limits[i], stored[i + 1])
    if asks and needed > wait then wait = needed end
    changed = changed or stale
  end
  local spends = action == 'Take' and wait == 0 and cost > 0
  if action == 'Pause' and cost > paused then changed, paused, expiry = true, cost, 0 end

  local reply, longest = (wait == 0 and paused == 0) and '0 0' or format('%d %d', ceil(wait), paused), paused
  for i = 1, #limits do
    local m = limits[i]
    if action == 'Refund' then refund(key, m, tonumber(ARGV[3])) end
    if spends then
      if m.algorithm == 's' then
        call('HSET', key, m.id .. ':' .. m.tail, pack('<dd', now, cost))
        m.tail, m.at = m.tail + 1, now
      elseif m.used == 0 then
        m.at = now
      end
      m.used = m.used + cost
    end
    local reset = 0
    if m.used > CRUMB then reset = (m.algorithm == 's' or m.algorithm == 'f') and m.at + m.per - now or m.used * m.per / m.limit end
    if reset > longest then longest = reset end
    reply = format('%s %d.%06d %d', reply, m.used, m.used % 1 * 1000000, ceil(reset))
    writes[2 * i - 1], writes[2 * i] = m.id, pack('<dddd', m.used, m.at, m.head, m.tail)
  end
  if spends or changed then
    call('HSET', key, unpack(writes))
    -- The key gets a little longer than it needs, so that most calls can leave its expiry alone.
    if now + longest >= expiry then
      local keep = longest * 1.1 + 1000000
      call('HSET', key, 'times', pack('<dd', now + paused, now + keep))
      call('PEXPIRE', key, format('%d', ceil(keep / 1000)))
    end
  end
  return reply
end

local replies = { format('%d', now) }
for i = 1, #KEYS do replies[i + 1] = decide(KEYS[i]) end
return table.concat(replies, ';')
`
