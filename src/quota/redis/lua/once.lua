-- Runs a script at most once, however often it is sent. A repeat gets the first reply.
--
-- The last argument numbers the call. The last key keeps the sender's latest number and its reply.

local script = ...

local LIFETIME = 600000

local receipt_key, number = KEYS[#KEYS], tonumber(ARGV[#ARGV])
local receipt = redis.call('GET', receipt_key)
if receipt and #receipt >= 8 and struct.unpack('<d', receipt) >= number then
  return receipt:sub(9)
end
local reply = script({ unpack(KEYS, 1, #KEYS - 1) }, { unpack(ARGV, 1, #ARGV - 1) })
redis.call('PSETEX', receipt_key, LIFETIME, struct.pack('<d', number) .. reply)
return reply
