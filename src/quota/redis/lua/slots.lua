-- The slots that are taken in one counter of concurrent requests, as `local/slots.rs` has them.
--
-- A set is stored as a string of leases in the order of their ends: a holder of 8 bytes, and the
-- end as a double. A call notes its changes beside that string and copies it once, however many it
-- makes.

local now = ...

local LEASE = 25000
local LEASE_BYTES = 16
local NEW_END = struct.pack('<d', now + LEASE)
local SlotSet = {}
SlotSet.__index = SlotSet

local function end_of(leases, number)
  return (struct.unpack('<d', leases, number * LEASE_BYTES - 7))
end

-- Returns the leases that have not ended, or nothing if that is all of them as they are.
local function expire(leases)
  local count = #leases / LEASE_BYTES
  local ended = 0
  while ended < count and end_of(leases, ended + 1) <= now do
    ended = ended + 1
  end
  -- No lease grows longer because the clock was set back.
  local in_time = count
  while in_time > ended and end_of(leases, in_time) > now + LEASE do
    in_time = in_time - 1
  end
  if ended == 0 and in_time == count then
    return nil
  end
  local pieces = { leases:sub(ended * LEASE_BYTES + 1, in_time * LEASE_BYTES) }
  for number = in_time + 1, count do
    pieces[#pieces + 1] = leases:sub(number * LEASE_BYTES - 15, number * LEASE_BYTES - 8) .. NEW_END
  end
  return table.concat(pieces)
end

function SlotSet.load(value)
  local leases = value and #value % LEASE_BYTES == 0 and value or ''
  local live = expire(leases)
  return setmetatable({
    leases = live or leases,
    count = #(live or leases) / LEASE_BYTES,
    is_changed = live ~= nil,
    -- The positions in `leases` that have been freed, and the holders that have been added.
    freed = {},
    added = {},
  }, SlotSet)
end

function SlotSet:take(holder)
  self.added[#self.added + 1] = holder
  self.count = self.count + 1
  self.is_changed = true
end

function SlotSet:find(holder)
  local at = self.leases:find(holder, 1, true)
  while at and (at % LEASE_BYTES ~= 1 or self.freed[at]) do
    at = self.leases:find(holder, at + 1, true)
  end
  return at
end

function SlotSet:find_added(holder)
  for number, added in ipairs(self.added) do
    if added == holder then
      return number
    end
  end
end

-- Returns whether the holder had a slot.
function SlotSet:free(holder)
  local number = self:find_added(holder)
  local at = not number and self:find(holder)
  if number then
    table.remove(self.added, number)
  elseif at then
    self.freed[at] = true
  else
    return false
  end
  self.count = self.count - 1
  self.is_changed = true
  return true
end

-- Returns the value to store, and when it expires.
function SlotSet:save()
  local gaps = {}
  for at in pairs(self.freed) do
    gaps[#gaps + 1] = at
  end
  table.sort(gaps)
  local pieces = {}
  local from = 1
  for number, at in ipairs(gaps) do
    pieces[number] = self.leases:sub(from, at - 1)
    from = at + LEASE_BYTES
  end
  pieces[#pieces + 1] = self.leases:sub(from)
  for _, holder in ipairs(self.added) do
    pieces[#pieces + 1] = holder .. NEW_END
  end
  local value = table.concat(pieces)
  return value, self.count > 0 and end_of(value, self.count) or now
end

return SlotSet
