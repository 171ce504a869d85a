# An MCP server, over streamable HTTP
# Next: keyward grant create CLIENT --key
listen: 127.0.0.1:8080
# public_url: https://proxy.example.com   # set this if clients use a different address
routes:
  mcp:
    path: /mcp
    upstream: https://mcp.example.com/mcp   # replace with your server's URL
    credential:
      bearer: {env: MCP_TOKEN}
    forwarded: false         # sends no X-Forwarded-* headers, which describe your clients
    timeouts: {read: 10m}    # a tool may run for a long time before it responds
