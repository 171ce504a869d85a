-- Calls a route with each token from a file in turn. The file has one token on each line.
--
--   wrk -c64 -d30s -s tokens.lua http://127.0.0.1:8080/extapi/orders -- tokens.txt

local requests, turn = {}, 0

function init(args)
  for token in io.lines(args[1]) do
    requests[#requests + 1] = wrk.format(nil, nil, { ["auth-token"] = token })
  end
  assert(#requests > 0, "the file holds no token")
end

function request()
  turn = turn % #requests + 1
  return requests[turn]
end
