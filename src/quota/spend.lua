-- Spends a batch of charges, one after another, each in all of its windows or in none. It is the
-- same arithmetic as `counter.rs` and `reading.rs`, and a test compares the two.
--
-- KEYS     One for each owner. Its value is 15 doubles: for each window, its start, its use, and
--          the use of the window before. Only after the clock was set far back do 5 more follow:
--          when each window is reset, or 0. Releases share this layout.
-- ARGV[1]  A deadline, the starts of five months around now, and the charges. A charge is a cost
--          and a count of rules. A rule is an index into KEYS, a window's number from 0 to 4,
--          whether it slides, and its enforced limit or -1.
-- Returns  The time. Then, unless the deadline has passed, for each charge whether it was admitted,
--          and for each of its rules the two counts and when they end, if that is after the present
--          window, or else 0.
--
-- Times are in milliseconds since 1970.

local COUNTERS = '<ddddddddddddddd'
local COUNTERS_BYTES = 120
local RESETS = '<ddddd'
local RESETS_BYTES = 40
-- A window's index here is its number plus one. Its three doubles start at `window * 3 - 2`.
local MINUTE = 2
local MONTH = 5

local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
local input = ARGV[1]
local deadline, month1, month2, month3, month4, month5, offset = struct.unpack('<dddddd', input)
local reply = { struct.pack('<d', now) }
if now > deadline or now < month1 or now >= month4 then
  return reply[1]
end

-- The replica took the second month for the present one, but its clock may be off.
local month_start, month_end, next_month_end = month2, month3, month4
if now < month2 then
  month_start, month_end, next_month_end = month1, month2, month3
elseif now >= month3 then
  month_start, month_end, next_month_end = month3, month4, month5
end
local lengths = { 1000, 60000, 3600000, 86400000, month_end - month_start }
local starts = {
  now - now % 1000, now - now % 60000, now - now % 3600000, now - now % 86400000, month_start,
}

local owners = redis.call('MGET', unpack(KEYS))
for index = 1, #KEYS do
  local stored = owners[index]
  if stored and #stored == COUNTERS_BYTES then
    owners[index] = { struct.unpack(COUNTERS, stored) }
  elseif stored and #stored == COUNTERS_BYTES + RESETS_BYTES then
    owners[index] = { struct.unpack(COUNTERS, stored) }
    owners[index].resets = { struct.unpack(RESETS, stored, COUNTERS_BYTES + 1) }
  else
    owners[index] = { 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0 }
  end
end
local changed = {}

-- Reads a counter whose window has not begun, because the clock was set back. Returns its two
-- counts, and when they end or 0.
local function read_after_clock_step(index, window, is_spending)
  local counters = owners[index]
  local slot = window * 3 - 2
  local start = starts[window]
  local length = lengths[window]
  local started_at, used, previous = unpack(counters, slot, slot + 2)
  local reset_at = counters.resets and counters.resets[window] or 0
  local one_window_on = (math.floor((now + length) / 1000) + 1) * 1000

  local is_short = window <= MINUTE
  if (is_short and started_at > now + 1000) or (reset_at > 0 and reset_at <= now) then
    started_at = start
    used = 0
    previous = 0
    reset_at = 0
  elseif reset_at > 0 then
    reset_at = math.min(reset_at, one_window_on)
  elseif not is_short and started_at > start + length then
    reset_at = one_window_on
  end

  -- The step is noted even if the charge is then refused, or the counter would never be reset.
  if is_spending then
    counters[slot] = started_at
    counters[slot + 1] = used
    counters[slot + 2] = previous
    counters.resets = counters.resets or { 0, 0, 0, 0, 0 }
    counters.resets[window] = reset_at
    changed[index] = true
  end
  if started_at == start or reset_at > 0 then
    return used, previous, reset_at
  elseif window == MONTH then
    return used, previous, next_month_end
  end
  return used, previous, started_at + length
end

-- Of the charge at hand, by rule.
local rule_owners = {}
local rule_windows = {}
local reply_length = 1
while offset <= #input do
  local cost, rule_count
  cost, rule_count, offset = struct.unpack('<dB', input, offset)
  local admitted = true
  local admitted_slot = reply_length + 1

  -- Read every counter.
  for rule = 1, rule_count do
    local index, window_number, sliding, limit
    index, window_number, sliding, limit, offset = struct.unpack('<HBBd', input, offset)
    local window = window_number + 1
    local counters = owners[index]
    local slot = window * 3 - 2
    local start = starts[window]
    local length = lengths[window]
    local started_at = counters[slot]
    local used = counters[slot + 1]
    local previous = counters[slot + 2]
    local held_until = 0
    if started_at < start then
      previous = started_at + length == start and used or 0
      used = 0
    elseif started_at > start then
      used, previous, held_until = read_after_clock_step(index, window, cost > 0)
    end

    local effective_use = used
    if sliding == 1 then
      effective_use = used + math.ceil(previous * (start + length - now) / length)
    end
    if cost > 0 and limit >= 0 and effective_use + cost > limit then
      admitted = false
    end
    reply[admitted_slot + rule] = struct.pack('<ddd', used, previous, held_until)
    rule_owners[rule] = index
    rule_windows[rule] = window
  end
  reply[admitted_slot] = admitted and '\1' or '\0'
  reply_length = admitted_slot + rule_count

  -- Spend in all of them.
  if admitted and cost > 0 then
    for rule = 1, rule_count do
      local counters = owners[rule_owners[rule]]
      local window = rule_windows[rule]
      local slot = window * 3 - 2
      local start = starts[window]
      if counters[slot] < start then
        local is_adjacent = counters[slot] + lengths[window] == start
        counters[slot + 2] = is_adjacent and counters[slot + 1] or 0
        counters[slot + 1] = 0
        counters[slot] = start
      end
      if counters.resets and counters[slot] == start then
        counters.resets[window] = 0
      end
      counters[slot + 1] = counters[slot + 1] + cost
      changed[rule_owners[rule]] = true
    end
  end
end

for index in pairs(changed) do
  local counters = owners[index]
  local lifetime = 1000
  for window = 1, MONTH do
    local slot = window * 3 - 2
    if counters[slot + 1] > 0 or counters[slot + 2] > 0 then
      -- A sliding window reads a counter until the end of the next, and a month never slides.
      local windows_kept = window == MONTH and 1 or 2
      local left = counters[slot] + lengths[window] * windows_kept - now
      if left > lifetime then
        lifetime = left
      end
    end
  end
  local value = struct.pack(COUNTERS, unpack(counters, 1, 15))
  if counters.resets and math.max(unpack(counters.resets, 1, 5)) > 0 then
    value = value .. struct.pack(RESETS, unpack(counters.resets, 1, 5))
  end
  redis.call('PSETEX', KEYS[index], string.format('%d', lifetime), value)
end
return table.concat(reply)
