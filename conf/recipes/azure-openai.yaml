# Azure OpenAI
# Next: keyward grant create CLIENT --key --allow 'POST /openai/deployments/*/chat/completions'
listen: 127.0.0.1:8080
# public_url: https://proxy.example.com   # the address that clients use, if it is another
routes:
  azure:
    path: /azure
    upstream: https://example.openai.azure.com   # your resource
    credential:
      header: {name: api-key, value: {env: AZURE_OPENAI_API_KEY}}
    forwarded: false         # tell the API nothing about your clients
    timeouts: {read: 10m}    # a long completion is silent until it is done
    meter: openai            # counts tokens, for `keyward usage` and --budget
