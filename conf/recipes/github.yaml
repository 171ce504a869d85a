# GitHub's REST API
# Next: keyward grant create CLIENT --key --allow 'GET /repos/acme/**'
listen: 127.0.0.1:8080
# public_url: https://proxy.example.com   # the address that clients use, if it is another
routes:
  github:
    path: /github
    upstream: https://api.github.com
    credential:
      bearer: {env: GITHUB_TOKEN}
    forwarded: false         # tell the API nothing about your clients
    rewrite_links: [json]    # libraries follow the URLs in each object
