-- A stand-in for the commands that the scripts use. Like Redis, it takes and gives text, and wants whole numbers bare.
local data, expiry, micros = {}, {}, 0
local commands = {}

local function integer(text)
  return assert(text:match('^-?%d+$') and math.tointeger(tonumber(text)), 'ERR value is not an integer: ' .. text)
end
local function tableAt(key) data[key] = data[key] or {} return data[key] end
local function count(map) local n = 0 for _ in pairs(map or {}) do n = n + 1 end return n end
local function field(key, name) return data[key] and data[key][name] or false end
local function score(number) return string.format('%.17g', number) end
local function bound(text) return ({ ['-inf'] = -math.huge, ['+inf'] = math.huge })[text] or tonumber((text:gsub('^%(', ''))) end

local function ranked(key, low, high)
  local set, members = data[key] or {}, {}
  for member, at in pairs(set) do
    if at <= bound(high) and (at > bound(low) or at == bound(low) and low:sub(1, 1) ~= '(') then members[#members + 1] = member end
  end
  table.sort(members, function(a, b) return set[a] < set[b] or set[a] == set[b] and a < b end)
  return members
end

function commands.TIME() return { tostring(micros // 1000000), tostring(micros % 1000000) } end
function commands.EXISTS(key) return data[key] and 1 or 0 end
function commands.DEL(key) data[key], expiry[key] = nil, nil return 1 end
function commands.PTTL(key) return not data[key] and -2 or expiry[key] and (expiry[key] - micros) // 1000 or -1 end
function commands.PEXPIRE(key, millis) expiry[key] = micros + integer(millis) * 1000 return 1 end
function commands.GET(key) return data[key] or false end
function commands.GETRANGE(key, from, to) return (data[key] or ''):sub(integer(from) + 1, integer(to) + 1) end
function commands.SET(key, value, _, millis) data[key], expiry[key] = value, millis and micros + integer(millis) * 1000 end
function commands.HMGET(key, ...)
  local values = {}
  for i, name in ipairs({ ... }) do values[i] = field(key, name) end
  return values
end
function commands.HSET(key, ...)
  local hash, args, added = tableAt(key), { ... }, 0
  for i = 1, #args, 2 do added, hash[args[i]] = added + (hash[args[i]] and 0 or 1), args[i + 1] end
  return added
end
function commands.HDEL(key, name) if data[key] then data[key][name] = nil end end
function commands.HSCAN(key, _, _, pattern)
  local page = {}
  for name, value in pairs(data[key] or {}) do
    if name:sub(1, #pattern - 1) == pattern:sub(1, -2) then table.move({ name, value }, 1, 2, #page + 1, page) end
  end
  return { '0', page }
end
function commands.ZADD(key, at, member) tableAt(key)[member] = assert(tonumber(at)) end
function commands.ZCARD(key) return count(data[key]) end
function commands.ZSCORE(key, member) return field(key, member) and score(data[key][member]) end
function commands.ZREMRANGEBYSCORE(key, low, high) for _, member in ipairs(ranked(key, low, high)) do data[key][member] = nil end end
function commands.ZRANGEBYSCORE(key, low, high, ...)
  local options, page = { ... }, {}
  local most = integer(options[#options])
  for i, member in ipairs(ranked(key, low, high)) do
    if i > most then break end
    page[#page + 1] = member
    if options[1] == 'WITHSCORES' then page[#page + 1] = score(data[key][member]) end
  end
  return page
end
function commands.ZREVRANGE(key)
  local last = table.remove(ranked(key, '-inf', '+inf'))
  return last and { last, score(data[key][last]) } or {}
end
commands.HGET, commands.ZREM, commands.UNLINK = field, commands.HDEL, commands.DEL

local function call(name, ...)
  local args = table.pack(...)
  for i = 1, args.n do args[i] = tostring((assert(args[i], 'ERR arguments must be strings or integers'))) end
  local key = args[1]
  if key and expiry[key] and expiry[key] <= micros then commands.DEL(key) end
  local reply = commands[name](table.unpack(args))
  if key and (data[key] == nil or type(data[key]) == 'table' and next(data[key]) == nil) then commands.DEL(key) end
  return reply
end

local function encode(value)
  if type(value) == 'string' then
    return '"' .. value:gsub('[%c"\\]', function(char) return string.format('\\u%04x', char:byte()) end) .. '"'
  end
  local parts = {}
  for i, each in ipairs(value) do parts[i] = encode(each) end
  return '[' .. table.concat(parts, ',') .. ']'
end

-- A script sees only these globals. As in Redis, it is an error to read another or to set one.
local globals = { redis = { call = call, pcall = call }, cjson = { encode = encode } }
for name in ('ipairs math pcall select string table tonumber tostring type'):gmatch('%S+') do globals[name] = _G[name] end
local sandbox = setmetatable({}, {
  __index = function(_, name) return globals[name] or error('ERR no such global: ' .. name) end,
  __newindex = function(_, name) error('ERR attempt to set the global ' .. name) end
})

local loaded = {}

-- Takes the time and EVAL's arguments as one text, since wasmoon does not grow Lua's stack for many.
function evaluate(text)
  local args = {}
  for each in text:gmatch('([^\31]*)\31') do args[#args + 1] = each end
  local now, source, keys = table.remove(args, 1), table.remove(args, 1), table.remove(args, 1)
  micros, keys = integer(now), integer(keys)
  globals.KEYS, globals.ARGV = table.move(args, 1, keys, 1, {}), table.move(args, keys + 1, #args, 1, {})
  loaded[source] = loaded[source] or assert(load(source, 'script', 't', sandbox))
  return loaded[source]()
end
