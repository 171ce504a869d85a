# Google's Gemini API
# Next: keyward grant create CLIENT --key --allow 'POST /v1*/models/*' --allow 'GET /v1*/models/**'
listen: 127.0.0.1:8080
# public_url: https://proxy.example.com   # set this if clients use a different address
routes:
  gemini:
    path: /gemini
    upstream: https://generativelanguage.googleapis.com
    credential:
      header: {name: x-goog-api-key, value: {env: GEMINI_API_KEY}}
    forwarded: false         # sends no X-Forwarded-* headers, which describe your clients
    timeouts: {read: 10m}    # during a long completion, the API may send nothing for minutes
    meter: gemini            # counts tokens, for `keyward usage` and --budget
    # price_list: model_prices_and_context_window.json   # LiteLLM's prices, for --spend
