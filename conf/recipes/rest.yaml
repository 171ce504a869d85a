# A REST API with Basic auth
# Next: keyward grant create CLIENT --key --allow 'GET /**'
listen: 127.0.0.1:8080
# public_url: https://proxy.example.com   # the address that clients use, if it is another
routes:
  api:
    path: /api
    upstream: https://api.example.com/v1   # your API
    credential:
      basic:
        username: svc
        password: {env: API_PASSWORD}
    rewrite_links: [json]    # links to the next page stay on the proxy
