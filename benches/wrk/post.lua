-- POSTs a JSON body of the given size, to upload to a route. With no size, the body is empty, which
-- suits claiming tokens at a grant URL.
--
--   wrk -c64 -d30s -s post.lua -H "auth-token: $TOKEN" http://127.0.0.1:8080/extapi/files -- 65536

function init(args)
  wrk.method = "POST"
  local size = tonumber(args[1] or 0)
  local frame = '{"model":"small","max_tokens":9,"input":"%s"}'
  wrk.body = size > 0 and frame:format(string.rep("x", size - #frame + 2)) or ""
  wrk.headers["Content-Type"] = "application/json"
end
