/** How many of a sliding window's old calls one script removes, and how many it reads to answer one question. */
const MOST_SWEPT = 1000
const MOST_READ = 200
/** On average, a refund moves this many of the log's calls. */
const COMPACTED = 8

/**
 * The arithmetic of Store/quotas/algorithms.ts. State is packed doubles, since reading and writing numbers as text would take most of
 * the time. A meter is a limit with the state of the key in hand: `used`, `at`, and a log's `head` and `tail`.
 */
export const METERS = `
local pack, unpackDoubles = string.pack or struct.pack, string.unpack or struct.unpack
local CRUMB = 1e-9
local sweeps = ${MOST_SWEPT}

local function logged(key, m, n)
  local time, spent = unpackDoubles('<dd', call('HGET', key, m.id .. ':' .. whole(n)))
  return time, spent
end

local function log(key, m, n, time, spent) call('HSET', key, m.id .. ':' .. whole(n), pack('<dd', time, spent)) end

-- A bucket keeps its burst as its head. That tells a debt from what was spent under a larger limit.
local function load(m, stored)
  if stored then m.used, m.at, m.head, m.tail = unpackDoubles('<dddd', stored)
  else m.used, m.at, m.head, m.tail = 0.0, 0.0, 0.0, 0.0 end
  m.changed, m.unswept = false, false
  if not m.isBucket or m.head == m.burst then return end
  if m.used > m.burst then m.used, m.changed = m.burst, true end
  m.head = m.burst
end

local function advance(key, m, time)
  if m.isBucket then
    local left = m.used - (time - m.at) * m.limit / m.per
    if time > m.at then m.used = left > 0 and left or 0.0 end
    m.at = time
  elseif m.algorithm == 'f' then
    if time >= m.at + m.per then m.used = 0.0 end
  else
    while m.head < m.tail do
      local at, spent = logged(key, m, m.head)
      if at + m.per > time then break end
      if sweeps == 0 then m.unswept = true break end
      call('HDEL', key, m.id .. ':' .. whole(m.head))
      sweeps, m.head, m.used, m.changed = sweeps - 1, m.head + 1, m.used - spent, true
    end
    if m.head == m.tail then m.used = 0.0 end
  end
end

-- The wait from this time, for a call that comes after others that cost so much.
local function needed(key, m, time, cost, ahead)
  if m.isBucket then
    local over = m.used + ahead - (m.algorithm == 'l' and 0 or m.burst - cost)
    return over > CRUMB and over * m.per / m.limit or 0
  end
  local over = m.used + ahead + cost - m.limit
  if over <= CRUMB or m.used == 0 then return 0 end
  if m.algorithm == 'f' then return m.at + m.per - time end
  local n, wait = m.head, 0
  while over > CRUMB and n < m.tail do
    -- Far into the log, its calls are taken to cost the same.
    if n == m.head + ${MOST_READ} then n, over = min(m.tail, n + ceil(over * (m.tail - m.head) / m.used)) - 1, 0 end
    local at, spent = logged(key, m, n)
    wait, over, n = at + m.per - time, over - spent, n + 1
  end
  return max(wait, 1)
end

local function spend(key, m, time, cost)
  if cost == 0 then return end
  if m.algorithm == 's' then
    log(key, m, m.tail, time, cost)
    m.tail, m.at = m.tail + 1, time
  elseif m.used == 0 then
    m.at = time
  end
  m.used, m.changed = m.used + cost, true
end

-- Closes the gaps that refunds have left among the latest calls. Older scripts need a log with no missing number.
local function compact(key, m)
  local to = max(m.head, m.tail - ${MOST_SWEPT})
  for n = to, m.tail - 1 do
    local at, spent = logged(key, m, n)
    if spent > 0 and to < n then log(key, m, to, at, spent) end
    if spent > 0 then to = to + 1 end
  end
  for n = to, m.tail - 1 do call('HDEL', key, m.id .. ':' .. whole(n)) end
  m.tail = to
end

-- Gives how much of the cost it found in the calls of that time.
local function unlog(key, m, cost, takenAt)
  local low, high, left = m.head, m.tail, cost
  while low < high do
    local middle = floor((low + high) / 2)
    if logged(key, m, middle) < takenAt then low = middle + 1 else high = middle end
  end
  for n = low, min(m.tail, low + ${MOST_SWEPT}) - 1 do
    local at, spent = logged(key, m, n)
    if at > takenAt or left <= CRUMB then break end
    if spent > 0 then log(key, m, n, at, max(0, spent - left)) end
    left = max(0, left - spent)
  end
  -- The clock's microseconds serve as chance.
  if left < cost and now % min(m.tail - m.head, ${MOST_SWEPT}) < ${COMPACTED} then compact(key, m) end
  return cost - left
end

-- A bucket goes on counting the calls that are booked in the last laterMs.
local function refund(key, m, cost, takenAt, laterMs)
  if m.isBucket then cost = min(cost, m.used - max(0, laterMs) * m.limit / m.per) end
  if m.algorithm == 's' then cost = unlog(key, m, cost, takenAt) end
  if cost > 0 and (m.algorithm ~= 'f' or takenAt >= m.at) then m.used, m.changed = max(0, m.used - cost), true end
end
`
