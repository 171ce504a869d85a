# Azure OpenAI
# Next: keyward grant create CLIENT --key --allow 'POST /openai/deployments/*/chat/completions'
listen: 127.0.0.1:8080
# public_url: https://proxy.example.com   # set this if clients use a different address
routes:
  azure:
    path: /azure
    upstream: https://example.openai.azure.com   # replace with your Azure resource's URL
    credential:
      header: {name: api-key, value: {env: AZURE_OPENAI_API_KEY}}
    forwarded: false         # sends no X-Forwarded-* headers, which describe your clients
    timeouts: {read: 10m}    # during a long completion, the API may send nothing for minutes
    meter: openai            # counts tokens, for `keyward usage` and --budget
    # price_list: model_prices_and_context_window.json   # LiteLLM's prices, for --spend
