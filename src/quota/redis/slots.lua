-- The slots that are taken in one counter of concurrent requests, as `local/slots.rs` has them.
--
-- A set is a string of leases in the order of their ends: a holder of 8 bytes, and the end as a
-- double. Nothing here loops over a whole set, so a large one costs only the copying.

local now = ...

local LEASE = 25000
local LEASE_BYTES = 16
local slots = {}

function slots.count(set)
  return #set / LEASE_BYTES
end

local function end_of(set, number)
  return (struct.unpack('<d', set, number * LEASE_BYTES - 7))
end

-- Returns the stored set without the leases that have ended.
function slots.expire(set)
  if not set or #set % LEASE_BYTES ~= 0 then
    return ''
  end
  local count = slots.count(set)
  local ended = 0
  while ended < count and end_of(set, ended + 1) <= now do
    ended = ended + 1
  end
  -- No lease grows longer because the clock was set back.
  local in_time = count
  while in_time > ended and end_of(set, in_time) > now + LEASE do
    in_time = in_time - 1
  end
  if ended == 0 and in_time == count then
    return set
  end
  local pieces = { set:sub(ended * LEASE_BYTES + 1, in_time * LEASE_BYTES) }
  for number = in_time + 1, count do
    local holder = set:sub(number * LEASE_BYTES - 15, number * LEASE_BYTES - 8)
    pieces[#pieces + 1] = holder .. struct.pack('<d', now + LEASE)
  end
  return table.concat(pieces)
end

function slots.take(set, holder)
  return set .. holder .. struct.pack('<d', now + LEASE)
end

-- Returns the set without the holder's slot, and whether it had one.
function slots.free(set, holder)
  local at = set:find(holder, 1, true)
  while at and at % LEASE_BYTES ~= 1 do
    at = set:find(holder, at + 1, true)
  end
  if not at then
    return set, false
  end
  return set:sub(1, at - 1) .. set:sub(at + LEASE_BYTES), true
end

function slots.expires_at(set)
  return #set > 0 and end_of(set, slots.count(set)) or now
end

return slots
