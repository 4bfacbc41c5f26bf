/**
 * Pieces that the scripts share. They run under Lua 5.1, which Redis has, and under 5.4, which has integers: those
 * overflow, floats are written with ".0", and "%d" refuses a fraction. So sums are made in floats, and text by `whole`.
 */
import { GRACE_MS, LONGEST_LINE } from "../../waiting/line.ts"

export const NOW = `
local call, format, floor, ceil, max, min = redis.call, string.format, math.floor, math.ceil, math.max, math.min
local clock = call('TIME')
local now = clock[1] * 1e6 + clock[2]
local function whole(number) return format('%d', floor(number)) end
`

export const KEEP = `
local function keep(key, micros)
  local millis = ceil(micros / 1000)
  if call('PTTL', key) < millis then call('PEXPIRE', key, whole(millis)) end
end
`

/** The rules of Store/line.ts. A line is text: for each place its id, expiry, lag and wants, ended by ";". */
export const LINE = `
local GRACE = ${GRACE_MS * 1000}

local function numbers(text)
  local list = {}
  for each in string.gmatch(text, '[^,]+') do list[#list + 1] = each + 0.0 end
  return list
end

-- Gives the live places of the others, how many of them are ahead of the place with this id, and that place.
local function readLine(text, id)
  local others, ahead, own = {}, nil, nil
  for each, expiry, lag, wants in string.gmatch(text or '', '(%S+) (%d+) (%d+) ([^;]+);') do
    if expiry + 0.0 > now then
      local place = { id = each, expiry = expiry + 0.0, lag = lag + 0.0, wants = wants }
      if each == id then ahead, own = #others, place else others[#others + 1] = place end
    end
  end
  return others, ahead or #others, own
end

-- Gives the text of the others' places, with this one, if any, after so many of them; and when the last of them lapses.
local function writeLine(others, place, after)
  if place and after < ${LONGEST_LINE} then table.insert(others, after + 1, place) end
  local parts, expiry = {}, 0
  for i, each in ipairs(others) do
    parts[i] = each.id .. ' ' .. whole(each.expiry) .. ' ' .. whole(each.lag) .. ' ' .. each.wants .. ';'
    expiry = max(expiry, each.expiry)
  end
  return table.concat(parts), expiry
end
`
