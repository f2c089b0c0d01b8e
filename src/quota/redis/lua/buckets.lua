-- Token buckets, as `local/bucket.rs` has them.

local now = ...

local JITTER = 1000
local MAX_REFILL = 3650 * 86400000
local buckets = {}

-- Returns a bucket's use, its fraction of a token, and the time up to which it has been refilled.
local function refill(terms, record)
  local refilled_at, used, fraction = record[1], record[2], record[3]
  if used > terms.max_use then
    used, fraction = terms.max_use, 0
  end
  if refilled_at > now then
    return used, fraction, refilled_at > now + JITTER and now or refilled_at
  end
  local refilled = fraction + (now - refilled_at) * terms.rate
  local tokens = math.floor(refilled / terms.length)
  if tokens >= used then
    return 0, 0, now
  end
  return used - tokens, math.max(0, refilled - tokens * terms.length), now
end

function buckets.adjust(terms, record, change)
  local used, fraction, refilled_at = refill(terms, record)
  used = math.max(0, used + change)
  if used == 0 then
    fraction = 0
  end
  local until_full = math.ceil((used * terms.length - fraction) / math.max(1, terms.rate))
  record[1], record[2], record[3] = refilled_at, used, fraction
  record[5] = refilled_at + math.min(until_full, MAX_REFILL)
  record.is_changed = true
end

function buckets.read(terms, record, is_spending)
  if is_spending and record[1] > now then
    buckets.adjust(terms, record, 0)
  end
  local used, fraction, refilled_at = refill(terms, record)
  return used, fraction, refilled_at > now and refilled_at or 0
end

return buckets
