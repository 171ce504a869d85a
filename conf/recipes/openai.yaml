# OpenAI, or any API that is compatible with it
# Next: keyward grant create CLIENT --key --allow 'POST /chat/completions' --allow 'POST /responses' --allow 'GET /models'
listen: 127.0.0.1:8080
# public_url: https://proxy.example.com   # the address that clients use, if it is another
routes:
  openai:
    path: /openai/v1
    upstream: https://api.openai.com/v1
    credential:
      bearer: {env: OPENAI_API_KEY}
    forwarded: false         # tell the API nothing about your clients
    timeouts: {read: 10m}    # a long completion is silent until it is done
    meter: openai            # counts tokens, for `keyward usage` and --budget
