files["src/store/redis"] = { read_globals = { "KEYS", "ARGV", "redis", "cjson", "unpack" } }
files["benches/wrk"] = { globals = { "wrk", "init", "request", "done" } }
