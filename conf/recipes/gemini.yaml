# Google's Gemini API
# Next: keyward grant create CLIENT --key --allow 'POST /v1*/models/*'
listen: 127.0.0.1:8080
# public_url: https://proxy.example.com   # the address that clients use, if it is another
routes:
  gemini:
    path: /gemini
    upstream: https://generativelanguage.googleapis.com
    credential:
      header: {name: x-goog-api-key, value: {env: GEMINI_API_KEY}}
    forwarded: false         # tell the API nothing about your clients
    timeouts: {read: 10m}    # a long completion is silent until it is done
    meter: gemini            # counts tokens, for `keyward usage` and --budget
