-- Spends a batch of charges, one after another, each in all of its windows or in none. `counter.rs` is the same
-- arithmetic, and a test holds the two together.
--
-- KEYS     one for each owner. Its value is 15 doubles: for each window, its start, its use, and the use before it.
--          Only after the clock was set far back do 5 more follow: when each window lapses, or 0.
-- ARGV[1]  a deadline, the starts of five months around now, and the charges: a cost and a count of rules, then for
--          each rule an index into KEYS, a window from 0 to 4, whether it slides, and its ceiling or -1.
-- Returns  the time, then for each charge whether it was admitted and for each rule its two counts, and when it ends
--          if that is after the present window, or 0. Only the time, if late.

local COUNTERS = '<ddddddddddddddd'
local LAPSES = '<ddddd'
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
local input = ARGV[1]
local deadline, m1, m2, m3, m4, m5, at = struct.unpack('<dddddd', input)
local out, n = { struct.pack('<d', now) }, 1
if now > deadline or now < m1 or now >= m4 then return out[1] end

-- From here on, this month is from m2 to m3, and the next one ends at m4.
if now < m2 then
  m2, m3, m4 = m1, m2, m3
elseif now >= m3 then
  m2, m3, m4 = m3, m4, m5
end
local lengths = { 1000, 60000, 3600000, 86400000, m3 - m2 }
local starts = { now - now % 1000, now - now % 60000, now - now % 3600000, now - now % 86400000, m2 }

local owners, changed = redis.call('MGET', unpack(KEYS)), {}
for index = 1, #KEYS do
  local stored = owners[index]
  if stored and #stored == 120 then
    owners[index] = { struct.unpack(COUNTERS, stored) }
  elseif stored and #stored == 160 then
    owners[index] = { struct.unpack(COUNTERS, stored) }
    owners[index].lapses = { struct.unpack(LAPSES, stored, 121) }
  else
    owners[index] = { 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0 }
  end
end

-- The two counts of a counter whose window has not begun, and when it ends. Windows count from 1 here.
local function after_step(index, window, is_spending)
  local counters, slot, start, length = owners[index], window * 3 - 2, starts[window], lengths[window]
  local from, used, previous = counters[slot], counters[slot + 1], counters[slot + 2]
  local lapse, latest = counters.lapses and counters.lapses[window] or 0, (math.floor((now + length) / 1000) + 1) * 1000
  if window <= 2 and from > now + 1000 or lapse > 0 and lapse <= now then
    from, used, previous, lapse = start, 0, 0, 0
  elseif lapse > 0 then
    lapse = math.min(lapse, latest)
  elseif window > 2 and from > start + length then
    lapse = latest
  end
  if is_spending then
    counters.lapses = counters.lapses or { 0, 0, 0, 0, 0 }
    counters[slot], counters[slot + 1], counters[slot + 2], counters.lapses[window] = from, used, previous, lapse
    changed[index] = true
  end
  if from == start or lapse > 0 then return used, previous, lapse end
  return used, previous, window == 5 and m4 or from + length
end

local touched, windows = {}, {}
while at <= #input do
  local cost, count
  cost, count, at = struct.unpack('<dB', input, at)
  local verdict, admitted = n + 1, true
  n = verdict
  for rule = 1, count do
    local index, window, sliding, ceiling
    index, window, sliding, ceiling, at = struct.unpack('<HBBd', input, at)
    local counters, slot, start, length = owners[index], window * 3 + 1, starts[window + 1], lengths[window + 1]
    local from, used, previous, held_until = counters[slot], counters[slot + 1], counters[slot + 2], 0
    if from < start then
      used, previous = 0, from + length == start and used or 0
    elseif from > start then
      used, previous, held_until = after_step(index, window + 1, cost > 0)
    end
    local weight = sliding == 1 and used + math.ceil(previous * (start + length - now) / length) or used
    if cost > 0 and ceiling >= 0 and weight + cost > ceiling then admitted = false end
    n = n + 1
    out[n], touched[rule], windows[rule] = struct.pack('<ddd', used, previous, held_until), index, window + 1
  end
  out[verdict] = admitted and '\1' or '\0'
  if admitted and cost > 0 then
    for rule = 1, count do
      local counters, window = owners[touched[rule]], windows[rule]
      local slot, start = window * 3 - 2, starts[window]
      if counters[slot] < start then
        counters[slot + 2] = counters[slot] + lengths[window] == start and counters[slot + 1] or 0
        counters[slot], counters[slot + 1] = start, 0
      end
      if counters.lapses and counters[slot] == start then counters.lapses[window] = 0 end
      counters[slot + 1], changed[touched[rule]] = counters[slot + 1] + cost, true
    end
  end
end

for index in pairs(changed) do
  local counters, lifetime = owners[index], 1000
  -- A sliding window reads a counter until the end of the next, and a month never slides.
  for window = 1, 5 do
    if counters[window * 3 - 1] > 0 or counters[window * 3] > 0 then
      local left = counters[window * 3 - 2] + lengths[window] * (window < 5 and 2 or 1) - now
      if left > lifetime then lifetime = left end
    end
  end
  local value = struct.pack(COUNTERS, unpack(counters, 1, 15))
  if counters.lapses and math.max(unpack(counters.lapses, 1, 5)) > 0 then
    value = value .. struct.pack(LAPSES, unpack(counters.lapses, 1, 5))
  end
  redis.call('PSETEX', KEYS[index], string.format('%d', lifetime), value)
end
return table.concat(out)
