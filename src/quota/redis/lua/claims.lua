-- Sets the bits of each argument in its key, and returns all the keys' values as they were. The
-- last argument is how long they are kept, in milliseconds.

local WORDS = '<' .. string.rep('i4', 32)
local EMPTY = string.rep('\0', 128)

local blocks = redis.call('MGET', unpack(KEYS))
for index, key in ipairs(KEYS) do
  if not blocks[index] or #blocks[index] ~= #EMPTY then
    blocks[index] = EMPTY
  end
  local words = { struct.unpack(WORDS, blocks[index]) }
  local wanted = { struct.unpack(WORDS, ARGV[index]) }
  for word = 1, 32 do
    words[word] = bit.bor(words[word], wanted[word])
  end
  redis.call('PSETEX', key, ARGV[#ARGV], struct.pack(WORDS, unpack(words, 1, 32)))
end
return table.concat(blocks)
