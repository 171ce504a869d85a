# OpenAI, or any API that is compatible with it
# Next: keyward grant create CLIENT --key --allow 'POST /chat/completions' --allow 'POST /responses' --allow 'POST /embeddings' --allow 'GET /models/**'
listen: 127.0.0.1:8080
# public_url: https://proxy.example.com   # set this if clients use a different address
routes:
  openai:
    path: /openai/v1
    upstream: https://api.openai.com/v1
    credential:
      bearer: {env: OPENAI_API_KEY}
    forwarded: false         # sends no X-Forwarded-* headers, which describe your clients
    timeouts: {read: 10m}    # during a long completion, the API may send nothing for minutes
    meter: openai            # counts tokens, for `keyward usage` and --budget
    # price_list: model_prices_and_context_window.json   # LiteLLM's prices, for --spend
