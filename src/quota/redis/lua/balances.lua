-- A prepaid balance's counter. `local/balance.rs` does the same, and explains it.
--
-- Its record is the hour of its holds, what is held in that hour and in the one before, its use, and
-- when it expires. Until it is seeded, its use is stored as -1 less that.

local now = ...

local HOUR = 3600000
local IDLE_LIFETIME = 35 * 24 * HOUR
local UNSEEDED = 2 ^ 53
local this_hour = now - now % HOUR

local function add_use(record, amount)
  if record[4] < 0 then
    record[4] = math.max(record[4] - amount, -1 - UNSEEDED / 2)
  else
    record[4] = math.min(record[4] + amount, UNSEEDED / 2)
  end
end

local function advance(record)
  if record[5] == 0 then
    record[4] = -1
  end
  if record[1] < this_hour then
    local is_adjacent = record[1] + HOUR == this_hour
    add_use(record, record[3] + (is_adjacent and 0 or record[2]))
    record[3] = is_adjacent and record[2] or 0
    record[2] = 0
    record[1] = this_hour
  end
  record[5] = record[1] + IDLE_LIFETIME
end

local balances = {}

function balances.read(record)
  advance(record)
  local held = record[2] + record[3]
  return record[4] < 0 and UNSEEDED or record[4] + held, held, 0
end

function balances.hold(record, amount)
  record[2] = record[2] + amount
  record.is_changed = true
end

function balances.settle(terms, record)
  advance(record)
  local quantity = terms.needs
  if terms.at >= record[1] then
    record[2] = math.max(0, record[2] - terms.cost)
  elseif terms.at >= record[1] - HOUR then
    record[3] = math.max(0, record[3] - terms.cost)
  else
    quantity = math.max(0, quantity - terms.cost)
  end
  add_use(record, quantity)
  record.is_changed = true
end

function balances.seed(record, recorded_use)
  advance(record)
  if record[4] < 0 then
    record[4] = recorded_use - 1 - record[4]
  else
    record[4] = math.max(record[4], recorded_use)
  end
  record.is_changed = true
end

return balances
