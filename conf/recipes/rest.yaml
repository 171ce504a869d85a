# A REST API with Basic auth
# Next: keyward grant create CLIENT --key --allow 'GET /**'
listen: 127.0.0.1:8080
# public_url: https://proxy.example.com   # set this if clients use a different address
routes:
  api:
    path: /api
    upstream: https://api.example.com/v1   # replace with your API's URL
    credential:
      basic:
        username: svc
        password: {env: API_PASSWORD}
    rewrite_links: [json]    # makes links, such as the next page's, point at Keyward
