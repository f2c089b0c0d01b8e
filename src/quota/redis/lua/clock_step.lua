-- Reads a window that has not begun, because the clock was set back, as `local/counter.rs` does.

local now = ...

local HOUR = 3600000
local JITTER = 1000

-- Returns the window's use, that of the window before, and when they end or 0.
return function(terms, record, is_spending)
  local first, start, length = terms.first, terms.start, terms.length
  local started_at, used, previous = unpack(record, first, first + 2)
  local reset_at = record[terms.reset] or 0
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
    record[terms.reset] = reset_at
    if terms.lifetime then
      record[5] = started_at + terms.lifetime
    end
    record.is_changed, record.has_resets = true, true
  end
  if started_at <= now or reset_at > 0 then
    return used, previous, reset_at
  elseif not terms.next_month_end then
    return used, previous, started_at + length
  end
  return used, previous, started_at < start + length and start + length or terms.next_month_end
end
