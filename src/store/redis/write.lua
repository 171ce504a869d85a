-- Applies a batch of writes atomically, and returns the list of their outcomes.
-- Each write follows the same rule as in sqlite/. The tests in agreement/ compare the two.
--
-- KEYS[1]  the key of the store's format, which is the prefix followed by "format"
-- ARGV[1]  the newest format that the caller knows
-- ARGV[2]  the present time
-- ARGV[3]  the most records of one kind to delete at once
-- ARGV[4]  how many feed entries to keep
-- ARGV[5]  the writes, as JSON: each is the name of a function in `writes`, then its arguments
-- ARGV[6]  1 if the writes must run even when Redis is full
-- ARGV[7]  the sender's name
-- ARGV[8]  the batch's number

local prefix = KEYS[1]:sub(1, -7)
local now, batch, feed_length = tonumber(ARGV[2]), tonumber(ARGV[3]), ARGV[4]
local call = redis.call

if (tonumber(call('GET', KEYS[1])) or math.huge) > tonumber(ARGV[1]) then
  return redis.error_reply('FORMAT the store was emptied or upgraded')
end

-- A process retries a batch that got no answer, so a batch can arrive twice. To detect that, a
-- receipt key stores the number and the outcomes of each process's last batch. A batch with the
-- number 0 is safe to repeat, so it gets no receipt.
local receipt, number = prefix .. 'receipt:' .. ARGV[7], tonumber(ARGV[8])
local RECEIPT_SECONDS = 3600
if number > 0 then
  local last, outcomes = (call('GET', receipt) or '0 '):match('^(%d+) (.*)$')
  if tonumber(last) == number then return cjson.decode(outcomes) end
  if tonumber(last) > number then return redis.error_reply('STALE a later batch has run') end
end

-- When Redis is out of memory, it checks only a script's first write against the limit, and it
-- always allows a DEL. So deleting a key that does not exist lets the rest of the script run.
if ARGV[6] == '1' then call('DEL', prefix .. 'nothing') end

-- Appends an entry to the feed, the log of changes that workers follow.
local function announce(entry)
  call('XADD', prefix .. 'feed', 'MAXLEN', '~', feed_length, '*', 'e', entry)
end

local function next_seq()
  return call('INCR', prefix .. 'seq')
end

-- Returns the grant, or nil. If the field `current` is set, it holds the real terms, and a
-- `revoked_at` of zero does not mean that the grant is revoked. store/format.rs explains why.
local function load_grant(id)
  local key = prefix .. 'grant:' .. id
  local f = call('HMGET', key, 'terms', 'secret', 'previous', 'previous_until', 'used', 'revoked_at', 'current')
  if not f[1] then return nil end
  return {
    id = id, key = key, terms = cjson.decode(f[7] or f[1]), secret = f[2], previous = f[3],
    previous_until = tonumber(f[4]), used = tonumber(f[5]), revoked = f[6] and (f[6] ~= '0' or not f[7]),
  }
end

local function audit(grant, event, token, from, changes)
  local seq = next_seq()
  local entry = { at = now, event = event, grant = grant.id, client = grant.terms.client, token = token, from = from }
  entry.changes = changes
  call('ZADD', prefix .. 'audit', seq, seq .. ' ' .. cjson.encode(entry))
end

local function grant_changed(grant, event, from)
  announce('G ' .. grant.id)
  audit(grant, event, nil, from)
  return 'done'
end

-- Returns why no token can be issued, or nil. See `Grant::ended`.
local function ended(grant, claim)
  local terms = grant.terms
  if grant.revoked then return 'revoked' end
  if terms.expires_at ~= cjson.null and terms.expires_at <= now then return 'expired' end
  if claim == '' then return nil end
  if claim ~= grant.secret and not (claim == grant.previous and now < grant.previous_until) then
    return 'rotated'
  end
  if terms.uses ~= cjson.null and grant.used >= terms.uses then return 'spent' end
  return nil
end

-- Removes a token. Returns its digest and its grant's id, or nil if there was no such token.
local function remove_token(id)
  local token = call('HGET', prefix .. 'tokens', id)
  call('ZREM', prefix .. 'expiry', id)
  if not token then return nil end
  local digest, grant_id = token:match('^(%S+) (%S+)')
  call('HDEL', prefix .. 'tokens', id)
  call('ZREM', prefix .. 'order', id)
  call('ZREM', prefix .. 'live:' .. grant_id, id)
  return digest, grant_id
end

-- How many more tokens this run of the script may remove. The limit keeps Redis from being busy for
-- long.
local removals_left = batch

-- Returns how many of `count` removals may still be made, and deducts them from `removals_left`.
local function removals(count)
  count = math.max(0, math.min(count, removals_left))
  removals_left = removals_left - count
  return count
end

-- Returns the ids of a grant's oldest tokens, leaving out the newest `kept` tokens. It returns at
-- most `removals_left` ids.
local function oldest_tokens(grant_id, kept)
  local live = prefix .. 'live:' .. grant_id
  local count = removals(call('ZCARD', live) - kept)
  return count > 0 and call('ZRANGE', live, 0, count - 1) or {}
end

-- Deletes a batch of a revoked grant's tokens. If more remain, it adds the grant to the set
-- `revoked`, so that the periodic cleanup (`writes.sweep`) deletes the rest.
local function clear_grant(id)
  for _, token in ipairs(oldest_tokens(id, 0)) do
    remove_token(token)
    call('ZREM', prefix .. 'live:' .. id, token)
  end
  call(call('EXISTS', prefix .. 'live:' .. id) == 1 and 'SADD' or 'SREM', prefix .. 'revoked', id)
end

local function end_oldest_tokens(grant)
  for _, oldest in ipairs(oldest_tokens(grant.id, grant.terms.max_tokens)) do
    announce('X ' .. remove_token(oldest))
  end
end

local function set_current(id, terms)
  call('SET', KEYS[1], ARGV[1])
  call('HSET', prefix .. 'grant:' .. id, 'current', terms, 'revoked_at', 0)
end

local writes = {}

function writes.create(id, terms, current, secret, from)
  if load_grant(id) then return 'id_taken' end
  call('HSET', prefix .. 'grant:' .. id, 'terms', terms, 'secret', secret, 'used', 0)
  if current ~= '' then set_current(id, current) end
  call('ZADD', prefix .. 'grants', next_seq(), id)
  return grant_changed(load_grant(id), 'created', from)
end

function writes.update(id, terms, key_ttl, event, changes, from)
  local old = load_grant(id)
  if not old then return 'not_found' end
  if old.revoked then return 'revoked' end
  if cjson.decode(terms).revision ~= (old.terms.revision or 0) + 1 then return 'outdated' end
  set_current(id, terms)
  announce('G ' .. id)
  local new = load_grant(id)
  end_oldest_tokens(new)
  local is_key = new.terms.token_ttl == tonumber(key_ttl) and old.terms.token_ttl == tonumber(key_ttl)
  local last = new.terms.expires_at ~= cjson.null and new.terms.expires_at or now + key_ttl
  for _, token_id in ipairs(call('ZRANGE', prefix .. 'live:' .. id, 0, batch - 1)) do
    local start, expires_at = (call('HGET', prefix .. 'tokens', token_id) or ' 0'):match('^(.*) (%d+)$')
    if tonumber(expires_at) > last or is_key and tonumber(expires_at) > now then
      local token = string.format('%s %.0f', start, last)
      call('HSET', prefix .. 'tokens', token_id, token)
      call('ZADD', prefix .. 'expiry', last, token_id)
      announce('T ' .. token)
    end
  end
  audit(new, event, nil, from, changes ~= '' and changes or nil)
  return 'done'
end

function writes.revoke(id, from)
  local grant = load_grant(id)
  if not grant then return 'not_found' end
  if grant.revoked then return 'done' end
  call('HSET', grant.key, 'revoked_at', now)
  clear_grant(id)
  return grant_changed(grant, 'revoked', from)
end

function writes.rotate(id, secret, overlap, from)
  local grant = load_grant(id)
  if not grant then return 'not_found' end
  local why = ended(grant, grant.secret)
  if why then return why end
  call('HSET', grant.key, 'previous', grant.secret, 'previous_until', now + overlap, 'secret', secret)
  return grant_changed(grant, 'rotated', from)
end

function writes.issue(grant_id, id, token, expires_at, claim, audit_refusal, from)
  local grant = load_grant(grant_id)
  if not grant then return 'not_found' end
  local why = ended(grant, claim)
  if why then
    if audit_refusal == 'true' then audit(grant, 'refused_' .. why, nil, from) end
    return why
  end
  if call('HSETNX', prefix .. 'tokens', id, token) == 0 then return 'id_taken' end
  local seq, live = next_seq(), prefix .. 'live:' .. grant_id
  call('ZADD', prefix .. 'order', seq, id)
  call('ZADD', prefix .. 'expiry', expires_at, id)
  call('ZADD', live, seq, id)
  announce('T ' .. token)
  if claim ~= '' then call('HSET', grant.key, 'used', grant.used + 1, 'last_used_at', now) end
  -- If the new token puts the grant over `max_tokens`, the oldest token must go even if
  -- `removals_left` is zero. So one more removal is allowed here. One is normally enough: a grant
  -- is further over its limit only after an import or a large update.
  removals_left = removals_left + 1
  end_oldest_tokens(grant)
  audit(grant, claim ~= '' and 'claimed' or 'issued', id, from)
  return 'done'
end

function writes.revoke_token(id, from)
  local digest, grant_id = remove_token(id)
  if not digest then return 'not_found' end
  announce('X ' .. digest)
  audit(load_grant(grant_id), 'token_revoked', id, from)
  return 'done'
end

-- Undoes a claim that was reported as failed. It removes the token, and restores one use of the
-- grant's URL.
function writes.unclaim(id)
  local digest, grant_id = remove_token(id)
  if not digest then return 'not_found' end
  announce('X ' .. digest)
  call('HINCRBY', prefix .. 'grant:' .. grant_id, 'used', -1)
  audit(load_grant(grant_id), 'token_revoked', id, 'unconfirmed by the store')
  return 'done'
end

-- Undoes the rotation (replacement) of a grant's URL that was reported as failed, by restoring the
-- previous secret.
function writes.unrotate(id, secret)
  local grant = load_grant(id)
  if not grant or grant.secret ~= secret then return 'not_found' end
  call('HSET', grant.key, 'secret', grant.previous)
  call('HDEL', grant.key, 'previous', 'previous_until')
  return grant_changed(grant, 'rotated', 'undone: unconfirmed by the store')
end

-- A dummy write to send before Redis's WAIT command. WAIT makes sure that replicas have the changes
-- up to the last write on the same connection. After this write, that includes every change so far.
function writes.barrier()
  next_seq()
  return 'done'
end

local function load_counter(key)
  local counter = call('HGET', prefix .. 'counters', key)
  if not counter then return 0, 0 end
  local used, ends_at = counter:match('^(%d+) (%d+)$')
  return tonumber(used), tonumber(ends_at)
end

local function save_counter(key, used, ends_at)
  call('HSET', prefix .. 'counters', key, string.format('%.0f %.0f', used, ends_at))
end

-- Saves a counter whose window has a new end time. It also indexes the counter by that time, so
-- that `writes.sweep` can delete it once the window has ended.
local function save_window(key, used, ends_at)
  call('ZADD', prefix .. 'windows', ends_at, key)
  save_counter(key, used, ends_at)
end

-- Returns three values for the current window of a limit: its count, its end time, and whether it
-- is new. A new window is not stored until the caller saves it. A window that would end after
-- `latest_end` is shortened to `new_end`. `time` is the current time on the clock that the limit's
-- period uses: see `Period::time`.
local function window(key, time, new_end, latest_end)
  local used, ends_at = load_counter(key)
  if ends_at <= tonumber(time) then return 0, tonumber(new_end), true end
  if ends_at > tonumber(latest_end) then
    ends_at = tonumber(new_end)
    save_window(key, used, ends_at)
  end
  return used, ends_at, false
end

function writes.take(key, limit, time, new_end, latest_end, want)
  local used, ends_at, is_new = window(key, time, new_end, latest_end)
  local free = math.max(0, limit - used)
  local count = math.min(tonumber(want), free)
  local save = is_new and save_window or save_counter
  if count > 0 then save(key, used + count, ends_at) end
  return 'taken ' .. count .. ' ' .. (free - count) .. ' ' .. ends_at
end

function writes.give_back(key, taken_until, count)
  local used, ends_at = load_counter(key)
  if ends_at == tonumber(taken_until) then save_counter(key, math.max(0, used - count), ends_at) end
  return 'done'
end

local LARGEST_SUM = 9e15

-- Adds the amounts of a hold (a running call's reservation) to its grant's reserved totals. If
-- `sign` is -1, it subtracts them instead.
local function count_hold(grant, amounts, sign)
  for sum, amount in pairs(amounts) do
    if amount ~= '0' then call('HINCRBY', prefix .. 'holds:' .. grant, sum, (sign < 0 and '-' or '') .. amount) end
  end
end

local function load_hold(grant, id)
  local amounts = call('HGET', prefix .. 'holds:' .. grant, id)
  return amounts and cjson.decode(amounts)
end

-- Makes a hold (a running call's reservation) count against its grant's budgets until `expires_at`.
local function lease_hold(grant, id, amounts, expires_at, kept)
  local leases = prefix .. 'leases:' .. grant
  if call('ZADD', leases, expires_at, id) == 1 then count_hold(grant, amounts, 1) end
  call('ZADD', prefix .. 'hold_expiry', expires_at, grant .. ' ' .. id)
  call('PEXPIRE', prefix .. 'holds:' .. grant, kept)
  call('PEXPIRE', leases, kept)
end

-- Stops counting a hold (a running call's reservation) against its grant's budgets. The hold is
-- kept, so it can still be renewed, or settled with the call's real cost.
local function end_lease(grant, id)
  if call('ZREM', prefix .. 'leases:' .. grant, id) == 1 then count_hold(grant, load_hold(grant, id) or {}, -1) end
end

-- Deletes a hold (a running call's reservation), and returns whether it existed.
local function remove_hold(grant, id)
  end_lease(grant, id)
  call('ZREM', prefix .. 'hold_expiry', grant .. ' ' .. id)
  return call('HDEL', prefix .. 'holds:' .. grant, id) == 1
end

function writes.renew(grant, id, expires_at, kept)
  local amounts = load_hold(grant, id)
  if amounts then lease_hold(grant, id, amounts, expires_at, kept) end
  return 'done'
end

function writes.reserve(grant, id, time, expires_at, kept, shares)
  local holds = prefix .. 'holds:' .. grant
  local expired = call('ZRANGEBYSCORE', prefix .. 'leases:' .. grant, '-inf', time, 'LIMIT', 0, batch)
  for _, other in ipairs(expired) do end_lease(grant, other) end
  local used_up_until, is_all_held, amounts, new_windows = 0, false, {}, {}
  for _, share in ipairs(cjson.decode(shares)) do
    local used, ends_at, is_new = window(share.key, share.time, share.new_end, share.latest_end)
    if is_new then new_windows[share.key] = ends_at end
    if used >= tonumber(share.limit) then used_up_until = math.max(used_up_until, ends_at + now - share.time) end
    is_all_held = is_all_held or used + (call('HGET', holds, share.sum) or 0) >= tonumber(share.limit)
    amounts[share.sum] = share.whole
  end
  if is_all_held then return used_up_until > 0 and 'used_up ' .. used_up_until or 'all_held' end
  for key, ends_at in pairs(new_windows) do save_window(key, 0, ends_at) end
  call('HSET', holds, id, cjson.encode(amounts))
  lease_hold(grant, id, amounts, expires_at, kept)
  return 'done'
end

function writes.settle(grant, id, shares)
  if not remove_hold(grant, id) then return 'not_found' end
  for _, share in ipairs(cjson.decode(shares)) do
    local used, ends_at, is_new = window(share.key, share.time, share.new_end, share.latest_end)
    local fraction, fraction_ends_at = load_counter(share.fraction_key)
    fraction = (fraction_ends_at > tonumber(share.time) and fraction or 0) + share.fraction
    if fraction > 0 then save_window(share.fraction_key, fraction % 1e6, ends_at) end
    local save = is_new and save_window or save_counter
    save(share.key, math.min(used + share.whole + math.floor(fraction / 1e6), LARGEST_SUM), ends_at)
  end
  return 'done'
end

function writes.touch(id, at)
  local key = prefix .. 'grant:' .. id
  local f = call('HMGET', key, 'secret', 'last_used_at')
  if f[1] and tonumber(at) > (tonumber(f[2]) or 0) then call('HSET', key, 'last_used_at', at) end
  return 'done'
end

function writes.seal(key, version, data)
  local kept = call('HGET', prefix .. 'sealed', key)
  if kept and tonumber(kept:match('^%d+')) >= tonumber(version) then return 'outdated' end
  call('HSET', prefix .. 'sealed', key, version .. ' ' .. data)
  return 'done'
end

local function add_rows(rows)
  for _, row in ipairs(cjson.decode(rows)) do
    local grain, start, grant, route, tally, unpriced = unpack(row)
    local index, field = prefix .. 'usage:' .. grain, grant .. ' ' .. route
    local bucket = index .. ':' .. start
    local old = call('HGET', bucket, field)
    if old then
      local next_old = old:gmatch('%d+')
      tally = tally:gsub('%d+', function(more)
        return string.format('%.0f', math.min(more + next_old(), LARGEST_SUM))
      end)
    else
      call('ZADD', index, start, start)
      call('SADD', prefix .. 'used:' .. grant, route)
    end
    call('HSET', bucket, field, tally)
    if unpriced ~= '0' then
      local count = (call('HGET', bucket .. ':unpriced', field) or 0) + unpriced
      call('HSET', bucket .. ':unpriced', field, string.format('%.0f', math.min(count, LARGEST_SUM)))
    end
  end
end

local SENDER_SECONDS = 7 * 86400

function writes.add_usage(sender, batch_number, rows)
  local last = prefix .. 'sender:' .. sender
  if (tonumber(call('GET', last)) or 0) >= tonumber(batch_number) then return 'done' end
  call('SET', last, batch_number, 'EX', SENDER_SECONDS)
  add_rows(rows)
  return 'done'
end

-- In both writes for a job, `hold` is empty if the job has no reservation.
function writes.start_job(id, due_at, job, grant, hold, held_until, kept)
  if call('HSETNX', prefix .. 'jobs', id, job) == 1 then call('ZADD', prefix .. 'deadlines', due_at, id) end
  if call('HGET', prefix .. 'jobs', id) == job then return writes.renew(grant, hold, held_until, kept) end
  remove_hold(grant, hold)
  return 'outdated'
end

function writes.end_job(id, grant, hold, shares, rows)
  if call('HDEL', prefix .. 'jobs', id) == 0 then return 'not_found' end
  call('ZREM', prefix .. 'deadlines', id)
  writes.settle(grant, hold, shares)
  add_rows(rows)
  return 'done'
end

-- Deletes the usage of the oldest hour or day, if that starts before `before`. UNLINK frees the memory
-- in the background.
local function drop_usage(grain, before)
  local index = prefix .. 'usage:' .. grain
  local start = call('ZRANGEBYSCORE', index, '-inf', '(' .. before, 'LIMIT', 0, 1)[1]
  if not start then return 0 end
  local bucket = index .. ':' .. start
  return call('UNLINK', bucket, bucket .. ':unpriced') + call('ZREM', index, start)
end

function writes.sweep(date, audit_before, audit_entries, hours_before, days_before, holds_before)
  local last = tonumber(call('GET', prefix .. 'swept')) or 0
  if math.abs(date - last) > 60000 then call('SET', prefix .. 'swept', date) end
  local usage = drop_usage('hour', hours_before) + drop_usage('day', days_before)
  local tokens = call('ZRANGEBYSCORE', prefix .. 'expiry', '-inf', date, 'LIMIT', 0, removals_left)
  for index = 1, removals(#tokens) do remove_token(tokens[index]) end
  local revoked = call('SRANDMEMBER', prefix .. 'revoked')
  if revoked then clear_grant(revoked) end

  local windows = call('ZRANGEBYSCORE', prefix .. 'windows', '-inf', date, 'LIMIT', 0, batch)
  for _, key in ipairs(windows) do
    call('HDEL', prefix .. 'counters', key)
    call('ZREM', prefix .. 'windows', key)
  end

  local holds = call('ZRANGEBYSCORE', prefix .. 'hold_expiry', '-inf', '(' .. holds_before, 'LIMIT', 0, batch)
  for _, hold in ipairs(holds) do remove_hold(hold:match('^(.*) (%S+)$')) end

  local trail = prefix .. 'audit'
  local old = math.min(batch, math.max(0, call('ZCARD', trail) - audit_entries))
  while old < batch do
    local entry = call('ZRANGE', trail, old, old)[1]
    if not entry or cjson.decode(entry:match(' (.*)')).at >= tonumber(audit_before) then break end
    old = old + 1
  end
  if old > 0 then call('ZREMRANGEBYRANK', trail, 0, old - 1) end

  return (usage > 0 or revoked or removals_left == 0 or math.max(#windows, #holds, old) == batch) and 'more' or 'done'
end

local outcomes = {}
for index, write in ipairs(cjson.decode(ARGV[5])) do
  outcomes[index] = writes[write[1]](unpack(write, 2))
end
if number > 0 then call('SET', receipt, number .. ' ' .. cjson.encode(outcomes), 'EX', RECEIPT_SECONDS) end
return outcomes
