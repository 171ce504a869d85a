-- POSTs a body of the given size: an upload to a route, or with no size a claim at a grant's URL.
--
--   wrk -c64 -d30s -s post.lua -H "auth-token: $TOKEN" http://127.0.0.1:8080/extapi/files -- 65536

function init(args)
  wrk.method = "POST"
  wrk.body = string.rep("x", tonumber(args[1] or 0))
end
