-- Applies a batch of actions to the counters, one charge after another. It is the same arithmetic
-- as `local/` and `reading.rs`, and tests hold both to one model. `script.rs` gives the layouts of
-- the argument and of the reply.
--
-- A key's value has one of four layouts. Times are in milliseconds since 1970.
--
-- basic  A plan's five basic windows for one owner, which every release shares. For each, three
--        doubles: its start, its use, and the use of the window before. Only after the clock was
--        set far back do five more follow: when each window is reset, or 0.
-- own    One counter, as five doubles: those three, when it is reset, and when it expires. For a
--        bucket the first three are when it was refilled, its use, and the fraction of a token.
--        For a balance, see `balances.lua`.
-- page   See `pages.lua`.
-- slots  See `slots.lua`.
--
-- A record is the doubles of a basic value or of one counter, as a list.

-- Redis makes every function anew on each call. So these files are run only when they are needed.
local load_adjust, load_balances, load_buckets, load_clock_step, load_pages, load_slots = ...
local adjust_counter, balances, buckets, read_after_clock_step, read_from_page, SlotSet

-- The other actions are in `adjust.lua`.
local SPEND, READ, SEED = 0, 1, 6
-- The other measures are a fixed window, 0, and slots, 3.
local SLIDING, BUCKET, BALANCE = 1, 2, 4
-- A lower layout is the number of a basic window.
local OWN, PAGE, SLOT_SET = 5, 6, 7

local BASIC_COUNTERS = '<ddddddddddddddd'
local BASIC_BYTES = 120
local FIVE_DOUBLES = '<ddddd'
local FIVE_DOUBLES_BYTES = 40
local HOUR = 3600000
local DAY = 24 * HOUR
-- A sliding window reads a counter until the end of the next window. A month never slides.
local BASIC_LIFETIMES = { 2000, 120000, 2 * HOUR, 2 * DAY, 31 * DAY }

local pack, parse = struct.pack, struct.unpack
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
local input = ARGV[1]
local deadline, offset = parse('<d', input)
local calendar = { parse(FIVE_DOUBLES, input, offset) }
offset = calendar[6]
local reply = { pack('<d', now) }
local reply_length = 1
if now > deadline or now < calendar[1] or now >= calendar[4] then
  return reply[1]
end

local values = redis.call('MGET', unpack(KEYS))
-- The records and sets of slots that have been read, by their key's index or, in a page, their id.
local counters = {}
-- The terms that have been read, by their number.
local known_terms = {}

-- Reads the next terms of the argument, with the bounds that their window has at their time.
local function parse_terms()
  local layout, measure, at, length, needs, cost, limit, start, next_month_end
  layout, measure, at, length, needs, cost, limit, offset = parse('<BBddddd', input, offset)
  if at < 0 then
    at = now
  end
  if length > 0 then
    -- Weeks are counted from a Monday, and 1970 began on a Thursday.
    start = at - (length == 7 * DAY and at - 4 * DAY or at) % length
  else
    local turns = calendar
    if length < 0 then
      turns = { parse(FIVE_DOUBLES, input, offset) }
      offset = turns[6]
    end
    local month = 1
    while month < 4 and turns[month + 1] <= at do
      month = month + 1
    end
    start, length = turns[month], turns[month + 1] - turns[month]
    next_month_end = turns[math.min(month + 2, 5)]
  end
  local terms = {
    layout = layout, measure = measure, needs = needs, cost = cost, limit = limit,
    at = at, start = start, length = length, next_month_end = next_month_end,
    -- Where a window's three doubles and its reset are in its record.
    first = layout < OWN and layout * 3 + 1 or 1,
    reset = layout < OWN and layout + 16 or 4,
    -- How long after its start a window that is not basic is kept.
    lifetime = layout >= OWN and (next_month_end and 31 * DAY or 2 * length),
  }
  if measure == BUCKET then
    buckets = buckets or load_buckets(now)
    terms.rate, terms.size, terms.max_use, offset = parse('<ddd', input, offset)
    terms.adjust_bucket = buckets.adjust
  elseif measure == BALANCE then
    balances = balances or load_balances(now)
    terms.settle_balance = balances.settle
  end
  return terms
end

-- Each kind of counter has a `save`, which returns the value to store and when that expires.
local function save_own(record)
  return pack(FIVE_DOUBLES, record[1], record[2], record[3], record[4], record[5]), record[5]
end

local function save_basic(record)
  local expires_at = now
  for window = 1, 5 do
    local first = window * 3 - 2
    if record[first + 1] + record[first + 2] > 0 then
      local kept_until = record[first] + BASIC_LIFETIMES[window]
      expires_at = kept_until > expires_at and kept_until or expires_at
    end
  end
  local value = pack(BASIC_COUNTERS, unpack(record, 1, 15))
  if record.has_resets then
    local resets = {}
    for window = 1, 5 do
      resets[window] = record[window + 15] or 0
    end
    if math.max(unpack(resets)) > 0 then
      value = value .. pack(FIVE_DOUBLES, unpack(resets))
    end
  end
  return value, expires_at
end

-- `is_changed` is given where a record is likely to change, so that Lua need not grow its table.
local function load_counter(layout, index, id)
  local value = values[index]
  local size = value and #value
  if layout < OWN and size == BASIC_BYTES then
    local record = { is_changed = false, save = save_basic, parse(BASIC_COUNTERS, value) }
    -- `parse` also returns a position, which lands where the first reset belongs.
    record[16] = nil
    return record
  elseif layout < OWN and size == BASIC_BYTES + FIVE_DOUBLES_BYTES then
    return { has_resets = true, save = save_basic, parse(BASIC_COUNTERS .. 'ddddd', value) }
  elseif layout < OWN then
    return { save = save_basic, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0 }
  elseif layout == OWN and size == FIVE_DOUBLES_BYTES then
    return { is_changed = false, save = save_own, parse(FIVE_DOUBLES, value) }
  elseif layout == OWN then
    return { save = save_own, 0, 0, 0, 0, 0 }
  elseif layout == PAGE then
    read_from_page = read_from_page or load_pages(now, values)
    return read_from_page(index, id)
  end
  SlotSet = SlotSet or load_slots(now)
  return SlotSet.load(value)
end

-- Reads the next rule of the argument. Returns its terms, its counter, and for slots their holder.
local function parse_rule()
  local index, number, holder
  index, number, offset = parse('<HH', input, offset)
  local terms = known_terms[number]
  if not terms then
    terms = parse_terms()
    known_terms[number] = terms
  end
  local name, layout = index, terms.layout
  if layout == PAGE then
    name, offset = parse('c16', input, offset)
  elseif layout == SLOT_SET then
    holder, offset = parse('c8', input, offset)
  elseif terms.measure == BALANCE then
    -- It stands until the next balance with these terms.
    terms.limit, offset = parse('<d', input, offset)
  end
  local counter = counters[name]
  if not counter then
    counter = load_counter(layout, index, name)
    counters[name] = counter
  end
  return terms, counter, holder
end

-- Returns a window's use, that of the window before, and when they end if that is later than usual.
local function read_window(terms, record, is_spending)
  local first, start = terms.first, terms.start
  local started_at = record[first]
  if started_at == start then
    return record[first + 1], record[first + 2], 0
  elseif started_at < start then
    return 0, started_at + terms.length == start and record[first + 1] or 0, 0
  end
  read_after_clock_step = read_after_clock_step or load_clock_step(now)
  return read_after_clock_step(terms, record, is_spending)
end

local function take_from_window(terms, record, taken)
  local first, start = terms.first, terms.start
  if record[first] < start then
    record[first + 2] = record[first] + terms.length == start and record[first + 1] or 0
    record[first + 1] = 0
    record[first] = start
  end
  if record[terms.reset] and record[first] == start then
    record[terms.reset] = 0
  end
  record[first + 1] = record[first + 1] + taken
  if terms.lifetime then
    record[5] = record[1] + terms.lifetime
  end
  record.is_changed = true
end

-- Of the charge at hand, by rule. The lists are used again for the next, and start with room for
-- four.
local rule_terms, rule_counters, rule_takes = { 0, 0, 0, 0 }, { 0, 0, 0, 0 }, { 0, 0, 0, 0 }

local function spend(rule_count, action)
  local is_spending = action == SPEND
  local admitted = true
  local verdict = reply_length + 1
  local holder
  for number = 1, rule_count do
    local terms, counter, slot_holder = parse_rule()
    local measure, limit, taken = terms.measure, terms.limit, terms.cost
    local used, carried, held_until
    if measure < BUCKET then
      used, carried, held_until = read_window(terms, counter, is_spending and taken > 0)
    elseif measure == BUCKET then
      used, carried, held_until = buckets.read(terms, counter, is_spending and taken > 0)
    elseif measure == BALANCE then
      if action == SEED then
        balances.seed(counter, terms.cost)
      end
      used, carried, held_until = balances.read(counter)
    else
      used, carried, held_until = counter.count, 0, 0
      holder = slot_holder
    end
    reply[verdict + number] = pack('<ddd', used, carried, held_until)

    if measure == SLIDING then
      used = used + math.ceil(carried * (terms.start + terms.length - now) / terms.length)
    end
    if limit >= 0 then
      if taken > 0 and used + terms.needs > limit then
        admitted = false
      elseif used + taken > limit then
        taken = math.max(0, limit - used)
      end
    elseif measure == BUCKET then
      taken = math.min(taken, math.max(0, terms.size - used))
    end
    rule_terms[number], rule_counters[number], rule_takes[number] = terms, counter, taken
  end
  reply[verdict] = admitted and '\1' or '\0'
  reply_length = verdict + rule_count
  if not (admitted and is_spending) then
    return
  end

  for number = 1, rule_count do
    local terms, counter = rule_terms[number], rule_counters[number]
    if terms.cost > 0 and terms.measure < BUCKET then
      take_from_window(terms, counter, rule_takes[number])
    elseif terms.cost > 0 and terms.measure == BUCKET then
      buckets.adjust(terms, counter, rule_takes[number])
    elseif terms.measure == BALANCE then
      balances.hold(counter, rule_takes[number])
    elseif terms.cost > 0 then
      counter:take(holder)
    end
  end
end

-- Only a renewal has something to say: whether a slot is held.
local function adjust(rule_count, action)
  adjust_counter = adjust_counter or load_adjust()
  local is_held = false
  for _ = 1, rule_count do
    is_held = adjust_counter(action, parse_rule()) or is_held
  end
  reply_length = reply_length + 1
  reply[reply_length] = is_held and '\1' or '\0'
end

local input_length = #input
while offset <= input_length do
  local action, rule_count
  action, rule_count, offset = parse('<BH', input, offset)
  if action == SPEND or action == READ or action == SEED then
    spend(rule_count, action)
  else
    adjust(rule_count, action)
  end
end

for name, counter in pairs(counters) do
  if counter.is_changed then
    local value, expires_at = counter:save()
    local lifetime = expires_at - now > 1000 and expires_at - now or 1000
    redis.call('PSETEX', KEYS[counter.page_index or name], string.format('%d', lifetime), value)
  end
end
return table.concat(reply)
