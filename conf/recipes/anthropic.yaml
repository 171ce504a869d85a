# Anthropic's API
# Next: keyward grant create CLIENT --key --allow 'POST /v1/messages'
listen: 127.0.0.1:8080
# public_url: https://proxy.example.com   # the address that clients use, if it is another
routes:
  anthropic:
    path: /anthropic
    upstream: https://api.anthropic.com
    credential:
      header: {name: x-api-key, value: {env: ANTHROPIC_API_KEY}}
    forwarded: false         # tell the API nothing about your clients
    timeouts: {read: 10m}    # a long completion is silent until it is done
    meter: anthropic         # counts tokens, for `keyward usage` and --budget
