import { MOST_AHEAD_MS, TURN_MS } from "../../waiting/line.ts"
import { LONGEST_MS } from "../../longest.ts"
import { LINE, NOW } from "./common.ts"
import { METERS } from "./meters.ts"

/** How long a receipt is surely kept, if its key lasts. A client that sends a command again does so well within this. */
const RECEIPT_MS = 60_000

/** A client may send a command again after it has reconnected. Its first key keeps the answer, to give once more. */
const RECEIPTS = `
local receipt, serial = ARGV[1], ARGV[2] .. ' '
if receipt ~= '' then
  local kept = redis.pcall('HGET', KEYS[1], receipt)
  if type(kept) == 'string' and string.sub(kept, 1, #serial) == serial then return string.sub(kept, #serial + 1) end
end

local function keepReceipt(key, answer)
  if redis.pcall('HSET', key, receipt, serial .. answer) ~= 1 or (ARGV[2] + 0 > 4 and ARGV[2] % 4 ~= 0) then return end
  local cursor = call('HGET', key, 'r')
  local page = call('HSCAN', key, cursor or '0', 'MATCH', 'r:*', 'COUNT', 64)
  for i = 1, #page[2], 2 do
    if string.match(page[2][i + 1], ' (%d+)') + ${RECEIPT_MS * 1000} < now then call('HDEL', key, page[2][i]) end
  end
  if page[1] ~= '0' then call('HSET', key, 'r', page[1]) elseif cursor then call('HDEL', key, 'r') end
end
`

/** Uses the state of the key in hand. Gives the wait of the first call that it did not decide, and the others' starts. */
const TURN = `
local function takeTurn(key, others, ahead)
  local place, horizon, lag = string.match(ARGV[5], '(%S*) (%d+) (%d+)')
  local starts, wait, worth, wanted, wants = {}, 0, 0, 0, {}
  for text, patience in string.gmatch(ARGV[4], '(%S+):(%d+)') do
    local costs, own = numbers(text), 0
    for i, m in ipairs(limits) do own = max(own, costs[i] * m.per / m.limit) end
    if wait == 0 then
      local needs = waitFor(key, costs, others, ahead)
      local reach = (place == '' or paused > 0) and 0 or horizon + (#others > 0 and worth or 0)
      local isDue = place == '' or (ahead == 0 and (#others == 0 or worth < ${TURN_MS * 1000}))
      if not isDue or needs > reach or (needs > 0 and isUnswept()) then
        wait = max((place ~= '' and ahead > 0) and min(needs, others[1].expiry - now) or needs, 1)
      elseif needs > patience + 0.0 then starts[#starts + 1] = 'x'
      else
        booked, worth, hasSpent = now + ceil(needs), worth + own, true
        for i, m in ipairs(limits) do
          if needs > 0 then advance(key, m, booked) end
          spend(key, m, booked, costs[i])
        end
        starts[#starts + 1] = whole(booked - now)
      end
    end
    if wait > 0 then
      for i = 1, #limits do wants[i] = (wants[i] or 0) + costs[i] end
      wanted = wanted + own
      if wanted >= ${TURN_MS * 1000} then break end
    end
  end
  if place ~= '' then
    local own = wait > 0 and { id = place, expiry = now + max(0, wait - horizon / 2) + lag + GRACE, lag = lag + 0.0, wants = table.concat(wants, ',') }
    line, lineUntil = writeLine(others, own, worth > 0 and #others or ahead)
  end
  return wait, '|' .. table.concat(starts, ' ')
end
`

/**
 * The rules of Store/quota.ts, for each of KEYS in turn.
 * ARGV: the receipt's field and number; the action, its amount and its detail; then algorithm, limit, period and burst of each limit.
 * Answer: the time; then for each key the wait, the pause, each limit's use and reset time, and the starts of a turn or a debt. Instead,
 * "-1" says that it is no quota, and "-2" to ask again, since there was too much to clear away.
 */
export const quota = `${NOW}${RECEIPTS}${LINE}${METERS}
local action, unpack = ARGV[3], table.unpack or unpack
local limits, fields, writes, amounts = {}, { 'times', 'line' }, {}, action ~= 'Turn' and numbers(ARGV[4])
for at = 6, #ARGV, 4 do
  local algorithm = ARGV[at]
  local isBucket = algorithm == 't' or algorithm == 'l'
  local id = (isBucket and 'b' or algorithm) .. (#limits + 1)
  limits[#limits + 1] = { algorithm = algorithm, isBucket = isBucket, id = id, limit = ARGV[at + 1] + 0.0, per = ARGV[at + 2] + 0.0, burst = ARGV[at + 3] + 0.0 }
  fields[#fields + 1] = id
  if amounts then amounts[#limits] = amounts[#limits] or amounts[1] end
end

-- Of the key in hand. The meters stand at the latest start that is booked, until that has passed.
local paused, booked, line, lineUntil
local hasSpent, NOBODY, LONGEST = false, {}, ${LONGEST_MS * 1000}

local function isUnswept()
  for i = 1, #limits do if limits[i].unswept then return true end end
  return false
end

local function waitFor(key, costs, others, ahead)
  local longest = 0
  for i = 1, #limits do
    local reserved = 0
    for n = 1, ahead do reserved = reserved + (numbers(others[n].wants)[i] or 0) end
    local wait = needed(key, limits[i], booked, costs[i], reserved)
    if wait > longest then longest = wait end
  end
  longest = booked - now + longest
  return longest > paused and longest or paused
end
${TURN}
local count, pcall, takes = #limits, redis.pcall, action == 'Take'

-- Each call of a function, and each number that is written, counts here.
local function withUsage(reply, used, reset)
  if reset % 1 > 0 then reset = reset - reset % 1 + 1 end
  local part = used % 1
  if part == 0 then return format('%s %d %d', reply, used, reset) end
  return format('%s %d.%06d %d', reply, used - part, floor(part * 1000000), reset)
end

-- A short cut for the usual take: of one meter with no log, nobody waiting, room for it, and an expiry that will do.
-- Otherwise it gives nil, and has written nothing.
local single, amount = limits[1], takes and amounts[1]
local isSimple = takes and count == 1 and single.algorithm ~= 's' and amount > CRUMB
local function takeSimply(key, stored, expiry)
  local m = single
  load(m, stored)
  if m.at > now then return end
  advance(key, m, now)
  if needed(key, m, now, amount, 0) > 0 then return end
  spend(key, m, now, amount)
  local reset = m.isBucket and m.used * m.per / m.limit or m.at + m.per - now
  if now + reset >= expiry then return end
  call('HSET', key, m.id, pack('<dddd', m.used, m.at, m.head, m.tail))
  hasSpent = true
  return withUsage('0 0', m.used, reset)
end

local function decide(key)
  if action == 'Reset' then call('UNLINK', key) end
  local stored = pcall('HMGET', key, unpack(fields))
  if stored.err then return '-1' end
  local pausedUntil, expiry = 0, 0
  if stored[1] then pausedUntil, expiry = unpackDoubles('<dd', stored[1]) end
  local simple = isSimple and not stored[2] and pausedUntil <= now and takeSimply(key, stored[3], expiry)
  if simple then return simple end
  paused, booked, line, lineUntil = pausedUntil > now and pausedUntil - now or 0, now, nil, 0
  for i = 1, count do
    local m = limits[i]
    load(m, stored[i + 2])
    -- A time much further on comes from a server whose clock was ahead.
    if m.at > booked and m.at < now + ${2 * MOST_AHEAD_MS * 1000} then booked = m.at end
  end
  for i = 1, count do advance(key, limits[i], booked) end

  local wait, starts, others, ahead = 0, nil, NOBODY, 0
  if stored[2] or action == 'Turn' then others, ahead = readLine(stored[2], string.match(ARGV[5], '^%S*')) end
  if takes or action == 'Check' then
    wait = waitFor(key, amounts, others, ahead)
    if takes and wait == 0 then
      for i = 1, count do spend(key, limits[i], now, amounts[i]) end
      hasSpent = hasSpent or amounts[1] > 0
    end
  elseif action == 'Turn' then
    wait, starts = takeTurn(key, others, ahead)
  elseif action == 'Adjust' then
    for i, m in ipairs(limits) do
      if amounts[i] < 0 then refund(key, m, -amounts[i], ARGV[5] + 0.0, booked - max(now, ARGV[5] + 0.0))
      else spend(key, m, booked, amounts[i]) end
      hasSpent = hasSpent or m.changed
      if amounts[i] > 0 then starts = '|' .. whole(booked - now) end
    end
  elseif action == 'Pause' and amounts[1] > paused then
    paused, expiry = amounts[1], 0
  end

  local reply = (wait == 0 and paused == 0) and '0 0' or format('%d %d', ceil(min(wait, LONGEST)), floor(paused))
  local longest, changed = lineUntil - now > paused and lineUntil - now or paused, false
  for i = 1, count do
    local m, reset = limits[i], 0
    local used = m.used
    if used > CRUMB then reset = m.isBucket and booked - now + used * m.per / m.limit or m.at + m.per - now end
    if reset > LONGEST then reset = LONGEST elseif reset < 0 then reset = 0 end
    if reset > longest then longest = reset end
    reply = withUsage(reply, used, reset)
    writes[2 * i - 1], writes[2 * i], changed = m.id, pack('<dddd', used, m.at, m.head, m.tail), changed or m.changed
  end
  if changed then call('HSET', key, unpack(writes)) end
  if line == '' then call('HDEL', key, 'line') elseif line then call('HSET', key, 'line', line) end
  -- The key gets a little longer than it needs, so that most calls can leave its expiry alone.
  if (changed or longest > 0) and now + longest >= expiry then
    local keep = longest * 1.1 + 1000000
    call('HSET', key, 'times', pack('<dd', now + paused, now + keep))
    call('PEXPIRE', key, whole(ceil(keep / 1000)))
  end
  if (action == 'Check' or (takes and wait > 0)) and isUnswept() then return '-2' end
  return starts and reply .. starts or reply
end

local replies = { whole(now) }
for i = 1, #KEYS do replies[i + 1] = decide(KEYS[i]) end
local answer = table.concat(replies, ';')
if hasSpent and receipt ~= '' and call('EXISTS', KEYS[1]) == 1 then keepReceipt(KEYS[1], answer) end
return answer
`
