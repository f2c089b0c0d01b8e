-- The counters of client addresses. They share a fixed number of pages of a fixed size, so a flood
-- of addresses cannot fill Redis, and can evict only its own kind.
--
-- A page is the time at which it expires, and then its counters. Each is an id of 16 bytes and the
-- five doubles of a counter that has a key of its own.

local now, values = ...

local COUNTER = '<ddddd'
local HEAD_BYTES = 8
local ID_BYTES = 16
local ENTRY_BYTES = 56
local PAGE_BYTES = HEAD_BYTES + 32 * ENTRY_BYTES
-- The ids that this call has written. Two windows of one address must not evict each other.
local written = {}

local function is_page(page)
  return page and #page % ENTRY_BYTES == HEAD_BYTES
end

local function find(page, id)
  local at = page:find(id, HEAD_BYTES + 1, true)
  while at and at % ENTRY_BYTES ~= HEAD_BYTES + 1 do
    at = page:find(id, at + 1, true)
  end
  return at
end

-- A counter that has expired, or else the one with the least use, which has the least to gain from
-- starting afresh.
local function find_victim(page)
  local victim, least_use
  for at = HEAD_BYTES + 1, #page, ENTRY_BYTES do
    local _, used, _, _, expires_at = struct.unpack(COUNTER, page, at + ID_BYTES)
    if expires_at <= now then
      return at
    end
    if written[page:sub(at, at + ID_BYTES - 1)] then
      used = math.huge
    end
    if not victim or used < least_use then
      victim, least_use = at, used
    end
  end
  return victim
end

-- Returns the page with the counter in it, and when that page expires.
local function save(counter)
  local page, id = values[counter.page_index], counter.id
  if not is_page(page) then
    page = struct.pack('<d', 0)
  end
  local at = find(page, id) or (#page >= PAGE_BYTES and find_victim(page)) or #page + 1
  local expires_at = math.max(counter[5], (struct.unpack('<d', page)))
  written[id] = true
  local entry = id .. struct.pack(COUNTER, unpack(counter, 1, 5))
  local before = page:sub(HEAD_BYTES + 1, at - 1)
  page = struct.pack('<d', expires_at) .. before .. entry .. page:sub(at + ENTRY_BYTES)
  values[counter.page_index] = page
  return page, expires_at
end

-- Reads a counter from the page that is the value of this key.
return function(index, id)
  local page = values[index]
  local at = is_page(page) and find(page, id)
  if not at then
    return { page_index = index, id = id, save = save, 0, 0, 0, 0, 0 }
  end
  return { page_index = index, id = id, save = save, struct.unpack(COUNTER, page, at + ID_BYTES) }
end
