# Anthropic's API
# Next: keyward grant create CLIENT --key --allow 'POST /v1/messages' --allow 'POST /v1/messages/count_tokens'
listen: 127.0.0.1:8080
# public_url: https://proxy.example.com   # set this if clients use a different address
routes:
  anthropic:
    path: /anthropic
    upstream: https://api.anthropic.com
    credential:
      header: {name: x-api-key, value: {env: ANTHROPIC_API_KEY}}
    forwarded: false         # sends no X-Forwarded-* headers, which describe your clients
    timeouts: {read: 10m}    # during a long completion, the API may send nothing for minutes
    meter: anthropic         # counts tokens, for `keyward usage` and --budget
    # price_list: model_prices_and_context_window.json   # LiteLLM's prices, for --spend
