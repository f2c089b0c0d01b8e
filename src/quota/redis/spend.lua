-- Applies a batch of actions to the counters, one charge after another. It is the same arithmetic as
-- `local/` and `reading.rs`, and tests hold both to one model. `script.rs` gives the layouts of the
-- argument and of the reply.
--
-- A key's value has one of four layouts. Times are in milliseconds since 1970.
--
-- basic  A plan's five basic windows for one owner, which every release shares. For each, three
--        doubles: its start, its use, and the use of the window before. Only after the clock was
--        set far back do five more follow: when each window is reset, or 0.
-- own    One counter, as five doubles: those three, when it is reset, and when it expires. For a
--        bucket the first three are when it was refilled, its use, and the fraction of a token.
-- page   See `pages.lua`.
-- slots  See `slots.lua`.

-- Each is run only by a call that needs it.
local load_pages, load_slots = ...

local SPEND, READ, ADD, GIVE_BACK, RENEW, RETAKE = 0, 1, 2, 3, 4, 5
local SLIDING, BUCKET, SLOTS = 1, 2, 3
-- A lower layout is the number of a basic window.
local OWN, PAGE = 5, 6

local BASIC_COUNTERS = '<ddddddddddddddd'
local BASIC_BYTES = 120
local FIVE_DOUBLES = '<ddddd'
local FIVE_DOUBLES_BYTES = 40
local HOUR = 3600000
local DAY = 24 * HOUR
local JITTER = 1000

local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
local input = ARGV[1]
local deadline, offset = struct.unpack('<d', input)
local calendar = { struct.unpack(FIVE_DOUBLES, input, offset) }
offset = calendar[6]
local reply = { struct.pack('<d', now) }
local reply_length = 1
if now > deadline or now < calendar[1] or now >= calendar[4] then
  return reply[1]
end

local values = redis.call('MGET', unpack(KEYS))
local pages, SlotSet
-- The counters that have been read, by their key's index or, in a page, by their id.
local records = {}
-- The index of the key of each record that has changed.
local changed_records = {}
-- The sets of slots that have been read, by their key's index.
local slot_sets = {}

local function load_record(index, layout, id)
  local value = values[index]
  local size = value and #value
  if layout == PAGE then
    pages = pages or load_pages(now)
    local record = pages.read(value, id)
    record.id = id
    return record
  elseif layout == OWN then
    return size == FIVE_DOUBLES_BYTES and { struct.unpack(FIVE_DOUBLES, value) } or { 0, 0, 0, 0, 0 }
  elseif size == BASIC_BYTES then
    -- The 16th value is the position that `unpack` returns, where the first reset belongs.
    local record = { struct.unpack(BASIC_COUNTERS, value) }
    record[16] = nil
    return record
  elseif size == BASIC_BYTES + FIVE_DOUBLES_BYTES then
    return { struct.unpack(BASIC_COUNTERS .. 'ddddd', value) }
  end
  return { 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0 }
end

-- Reads the next rule of the argument into `rule`, with the bounds that its window has at `at`. A
-- bucket always refills at the rate of the present period.
local function parse_rule(rule, at)
  local index, layout, measure, length, needs, cost, limit
  index, layout, measure, length, needs, cost, limit, offset =
    struct.unpack('<HBBdddd', input, offset)
  rule.index, rule.layout, rule.measure = index, layout, measure
  rule.needs, rule.cost, rule.limit = needs, cost, limit
  if measure == SLOTS then
    SlotSet = SlotSet or load_slots(now)
    slot_sets[index] = slot_sets[index] or SlotSet.load(values[index])
    rule.slots = slot_sets[index]
    rule.holder, offset = struct.unpack('c8', input, offset)
    return
  end

  if measure == BUCKET then
    at = now
  end
  if length > 0 then
    -- Weeks are counted from a Monday, and 1970 began on a Thursday.
    rule.start = at - (length == 7 * DAY and at - 4 * DAY or at) % length
    rule.length, rule.next_month_end = length, false
  else
    local turns = calendar
    if length < 0 then
      turns = { struct.unpack(FIVE_DOUBLES, input, offset) }
      offset = turns[6]
    end
    local month = 1
    while month < 4 and turns[month + 1] <= at do
      month = month + 1
    end
    rule.start, rule.length = turns[month], turns[month + 1] - turns[month]
    rule.next_month_end = turns[math.min(month + 2, 5)]
  end
  if measure == BUCKET then
    rule.rate, rule.size, rule.max_use, offset = struct.unpack('<ddd', input, offset)
  end

  local name = index
  if layout == PAGE then
    name, offset = struct.unpack('c16', input, offset)
  end
  local record = records[name]
  if not record then
    record = load_record(index, layout, name)
    records[name] = record
  end
  rule.record = record
  if layout < OWN then
    rule.first, rule.reset = layout * 3 + 1, layout + 16
  else
    rule.first, rule.reset = 1, 4
  end
end

-- A sliding window reads a counter until the end of the next window. A month never slides.
local function mark_window_changed(rule)
  local record = rule.record
  if rule.layout >= OWN then
    record[5] = record[1] + (rule.next_month_end and 31 * DAY or 2 * rule.length)
  end
  changed_records[record] = rule.index
end

-- Reads a window that has not begun, because the clock was set back.
local function read_after_clock_step(rule, is_spending)
  local record, first, start, length = rule.record, rule.first, rule.start, rule.length
  local started_at, used, previous = unpack(record, first, first + 2)
  local reset_at = record[rule.reset] or 0
  local one_window_on = (math.floor((now + length) / 1000) + 1) * 1000

  local is_short = length < HOUR
  if (is_short and started_at > now + JITTER) or (reset_at > 0 and reset_at <= now) then
    started_at, used, previous, reset_at = start, 0, 0, 0
  elseif reset_at > 0 then
    reset_at = math.min(reset_at, one_window_on)
  elseif not is_short and started_at > start + length then
    reset_at = one_window_on
  end

  -- The step is noted even if the charge is then refused, or the counter would never be reset.
  if is_spending then
    record[first], record[first + 1], record[first + 2] = started_at, used, previous
    record[rule.reset] = reset_at
    mark_window_changed(rule)
  end
  if started_at <= now or reset_at > 0 then
    return used, previous, reset_at
  elseif not rule.next_month_end then
    return used, previous, started_at + length
  end
  return used, previous, started_at < start + length and start + length or rule.next_month_end
end

-- Returns a window's use, that of the window before, and when they end if that is later than usual.
local function read_window(rule, is_spending)
  local record, first = rule.record, rule.first
  local started_at = record[first]
  if started_at == rule.start then
    return record[first + 1], record[first + 2], 0
  elseif started_at < rule.start then
    return 0, started_at + rule.length == rule.start and record[first + 1] or 0, 0
  end
  return read_after_clock_step(rule, is_spending)
end

local function take_from_window(rule)
  local record, first, start = rule.record, rule.first, rule.start
  if record[first] < start then
    record[first + 2] = record[first] + rule.length == start and record[first + 1] or 0
    record[first + 1] = 0
    record[first] = start
  end
  if record[rule.reset] and record[first] == start then
    record[rule.reset] = 0
  end
  record[first + 1] = record[first + 1] + rule.taken
  mark_window_changed(rule)
end

-- `rule` has the bounds of the window that held the charge.
local function adjust_window(rule, change)
  local record, first = rule.record, rule.first
  if record[first] == rule.start then
    record[first + 1] = math.max(0, record[first + 1] + change)
  elseif record[first] == rule.start + rule.length then
    record[first + 2] = math.max(0, record[first + 2] + change)
  else
    return
  end
  mark_window_changed(rule)
end

-- Returns a bucket's use, its fraction of a token, and the time up to which it has been refilled.
local function refill(rule)
  local refilled_at, used, fraction = unpack(rule.record, 1, 3)
  if used > rule.max_use then
    used, fraction = rule.max_use, 0
  end
  if refilled_at > now then
    return used, fraction, refilled_at > now + JITTER and now or refilled_at
  end
  local refilled = fraction + (now - refilled_at) * rule.rate
  local tokens = math.floor(refilled / rule.length)
  if tokens >= used then
    return 0, 0, now
  end
  return used - tokens, math.max(0, refilled - tokens * rule.length), now
end

local function adjust_bucket(rule, change)
  local used, fraction, refilled_at = refill(rule)
  used = math.max(0, used + change)
  if used == 0 then
    fraction = 0
  end
  local until_full = math.ceil((used * rule.length - fraction) / math.max(1, rule.rate))
  local record = rule.record
  record[1], record[2], record[3] = refilled_at, used, fraction
  record[5] = refilled_at + math.min(until_full, 3650 * DAY)
  changed_records[record] = rule.index
end

local function read_bucket(rule, is_spending)
  if is_spending and rule.record[1] > now then
    adjust_bucket(rule, 0)
  end
  local used, fraction, refilled_at = refill(rule)
  return used, fraction, refilled_at > now and refilled_at or 0
end

local function read_slots(rule)
  return rule.slots.count, 0, 0
end

-- The rules of the charge at hand. The tables are used again for the next.
local rules = {}

local function spend(rule_count, is_spending)
  local admitted = true
  local verdict = reply_length + 1
  for number = 1, rule_count do
    local rule = rules[number] or {}
    rules[number] = rule
    parse_rule(rule, now)
    local measure, limit, taken = rule.measure, rule.limit, rule.cost
    local read = measure == BUCKET and read_bucket or measure == SLOTS and read_slots or read_window
    local used, carried, held_until = read(rule, is_spending and taken > 0)
    reply[verdict + number] = struct.pack('<ddd', used, carried, held_until)

    if measure == SLIDING then
      used = used + math.ceil(carried * (rule.start + rule.length - now) / rule.length)
    end
    if limit >= 0 then
      if taken > 0 and used + rule.needs > limit then
        admitted = false
      elseif used + taken > limit then
        taken = math.max(0, limit - used)
      end
    elseif measure == BUCKET then
      taken = math.min(taken, math.max(0, rule.size - used))
    end
    rule.taken = taken
  end
  reply[verdict] = admitted and '\1' or '\0'
  reply_length = verdict + rule_count
  if not (admitted and is_spending) then
    return
  end

  for number = 1, rule_count do
    local rule = rules[number]
    if rule.cost > 0 and rule.measure < BUCKET then
      take_from_window(rule)
    elseif rule.cost > 0 and rule.measure == BUCKET then
      adjust_bucket(rule, rule.taken)
    elseif rule.cost > 0 then
      rule.slots:take(rule.holder)
    end
  end
end

-- A month that is older than its turns go back no longer counts.
local function change_use(rule, change, spent_at)
  if rule.measure == BUCKET then
    adjust_bucket(rule, change)
  elseif rule.measure ~= SLOTS and spent_at >= rule.start then
    adjust_window(rule, change)
  end
end

-- Every action but SPEND and READ. Only a renewal has something to say: whether a slot is held.
local function adjust(rule_count, action)
  local spent_at
  spent_at, offset = struct.unpack('<d', input, offset)
  local is_held = false
  local rule = {}
  for _ = 1, rule_count do
    parse_rule(rule, spent_at)
    local has_slots = rule.measure == SLOTS
    if action == ADD then
      change_use(rule, rule.cost, spent_at)
    elseif action == GIVE_BACK and has_slots then
      rule.slots:free(rule.holder)
    elseif action == GIVE_BACK then
      change_use(rule, -rule.cost, spent_at)
    elseif has_slots then
      local had_slot = rule.slots:free(rule.holder)
      if action == RETAKE or (action == RENEW and had_slot) then
        rule.slots:take(rule.holder)
        is_held = true
      end
    end
  end
  reply_length = reply_length + 1
  reply[reply_length] = is_held and '\1' or '\0'
end

while offset <= #input do
  local action, rule_count
  action, rule_count, offset = struct.unpack('<BH', input, offset)
  if action == SPEND or action == READ then
    spend(rule_count, action == SPEND)
  else
    adjust(rule_count, action)
  end
end

local function put(index, value, expires_at)
  redis.call('PSETEX', KEYS[index], string.format('%d', math.max(1000, expires_at - now)), value)
end

local BASIC_LIFETIMES = { 2000, 120000, 2 * HOUR, 2 * DAY, 31 * DAY }

local function put_basic(index, record)
  local expires_at = now
  local has_reset = false
  for window = 1, 5 do
    local first = window * 3 - 2
    if record[first + 1] > 0 or record[first + 2] > 0 then
      expires_at = math.max(expires_at, record[first] + BASIC_LIFETIMES[window])
    end
    has_reset = has_reset or (record[window + 15] or 0) > 0
  end
  local value = struct.pack(BASIC_COUNTERS, unpack(record, 1, 15))
  if has_reset then
    for reset = 16, 20 do
      value = value .. struct.pack('<d', record[reset] or 0)
    end
  end
  put(index, value, expires_at)
end

for record, index in pairs(changed_records) do
  local is_basic = #record >= 15
  if is_basic then
    put_basic(index, record)
  elseif record.id then
    local expires_at
    values[index], expires_at = pages.write(values[index], record.id, record)
    put(index, values[index], expires_at)
  else
    put(index, struct.pack(FIVE_DOUBLES, unpack(record, 1, 5)), record[5])
  end
end
for index, set in pairs(slot_sets) do
  if set.is_changed then
    put(index, set:save())
  end
end
return table.concat(reply)
