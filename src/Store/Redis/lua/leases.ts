import { RENEWAL_MS } from "../../waiting/line.ts"
import { KEEP, LINE, NOW } from "./common.ts"

/**
 * KEYS: holders, token, line. ARGV: limit, ttl, the place or nothing, its lag; then each call's holders, with commas between.
 * Answer: how many are held, the others in the line, their longest lag, how many of them are ahead, and a token for each of the first calls.
 * The token follows the clock, so it also rises past a flush. A command that is sent again takes the same leases again.
 */
export const acquire = `${NOW}${KEEP}${LINE}
local limit, ttl, place, lag = ARGV[1] + 0.0, ARGV[2] + 0.0, ARGV[3], ARGV[4] + 0.0
call('ZREMRANGEBYSCORE', KEYS[1], '-inf', whole(now))
local calls = {}
for at = 5, #ARGV do
  local holders = {}
  for holder in string.gmatch(ARGV[at], '[^,]+') do
    holders[#holders + 1] = holder
    call('ZREM', KEYS[1], holders[#holders])
  end
  calls[#calls + 1] = holders
end

local held = call('ZCARD', KEYS[1])
local others, ahead, own = readLine(call('GET', KEYS[3]), place)
local room, share, longestLag = limit - held, max(1, ceil((limit - held) / (#others + 1))), 0
for n, other in ipairs(others) do
  if n <= ahead then room = room - max(place == '' and 1 or share, other.wants + 0.0) end
  longestLag = max(longestLag, other.lag)
end
room = min(room, max(share, calls[1] and #calls[1] or 0))

local reply, token = { '', whole(#others), whole(longestLag), '' }, nil
for _, holders in ipairs(calls) do
  if #holders > room or room < 1 then break end
  for _, holder in ipairs(holders) do call('ZADD', KEYS[1], whole(now + ttl), holder) end
  room, held = room - #holders, held + #holders
  token = max(now, (token or tonumber(call('GET', KEYS[2]) or 0) or 0) + 1)
  reply[#reply + 1] = whole(token)
end
if token then
  keep(KEYS[1], ttl)
  call('SET', KEYS[2], whole(token), 'PX', whole((ttl + token - now) / 1000 + 600000))
end

local next = place ~= '' and calls[#reply - 3]
local wanted = next and { id = place, expiry = now + lag + GRACE, lag = lag, wants = whole(#next) }
if token or not wanted then ahead = #others end
local stands = own and wanted and not token and own.wants == wanted.wants and wanted.expiry - own.expiry < ${RENEWAL_MS * 1000}
if (own or wanted) and not stands then
  local line, expiry = writeLine(others, wanted, ahead)
  if line ~= '' then call('SET', KEYS[3], line, 'PX', whole(ceil((expiry - now) / 1000))) else call('DEL', KEYS[3]) end
end
reply[1], reply[4] = whole(held), whole(ahead)
return table.concat(reply, ' ')
`

/** ARGV: holder, ttl. */
export const renew = `${NOW}${KEEP}
if (tonumber(call('ZSCORE', KEYS[1], ARGV[1]) or 0)) <= now then return '0' end
call('ZADD', KEYS[1], whole(now + ARGV[2]), ARGV[1])
keep(KEYS[1], ARGV[2] + 0.0)
return '1'
`

export const release = `redis.call('ZREM', KEYS[1], ARGV[1]) return '1'`
