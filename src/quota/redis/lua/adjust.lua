-- Every action but spending and reading: those that change a charge that has been spent.

local SETTLE, GIVE_BACK, RENEW, RETAKE = 2, 3, 4, 5

-- `terms` has the bounds of the window that held the charge. A month that is older than its turns
-- go back no longer counts.
local function adjust_window(terms, record, change)
  local first = terms.first
  local is_current = record[first] == terms.start
  local is_previous = record[first] == terms.start + terms.length
  if terms.at < terms.start or not (is_current or is_previous) then
    return
  end
  local position = is_current and first + 1 or first + 2
  record[position] = math.max(0, record[position] + change)
  if terms.lifetime then
    record[5] = record[1] + terms.lifetime
  end
  record.is_changed = true
end

-- Returns whether the action renewed a slot.
return function(action, terms, counter, holder)
  if holder then
    local had_slot = action ~= SETTLE and counter:free(holder)
    if action == RETAKE or (action == RENEW and had_slot) then
      counter:take(holder)
      return true
    end
  elseif terms.settle_balance and (action == SETTLE or action == GIVE_BACK) then
    terms.settle_balance(terms, counter)
  elseif action == SETTLE or action == GIVE_BACK then
    local change_use = terms.adjust_bucket or adjust_window
    change_use(terms, counter, terms.needs - terms.cost)
  end
  return false
end
