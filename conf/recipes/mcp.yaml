# An MCP server, over streamable HTTP
# Next: keyward grant create CLIENT --key
listen: 127.0.0.1:8080
# public_url: https://proxy.example.com   # the address that clients use, if it is another
routes:
  mcp:
    path: /mcp
    upstream: https://mcp.example.com/mcp   # your server
    credential:
      bearer: {env: MCP_TOKEN}
    forwarded: false         # tell the API nothing about your clients
    timeouts: {read: 10m}    # a tool may work for long before it answers
