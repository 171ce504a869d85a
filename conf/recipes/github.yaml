# GitHub's REST API
# Next: keyward grant create CLIENT --key --allow 'GET /repos/acme/**'
listen: 127.0.0.1:8080
# public_url: https://proxy.example.com   # set this if clients use a different address
routes:
  github:
    path: /github
    upstream: https://api.github.com
    credential:
      bearer: {env: GITHUB_TOKEN}
    forwarded: false         # sends no X-Forwarded-* headers, which describe your clients
    # Libraries follow the URLs in each object. The exceptions are values that users have stored.
    link_fields: [url, '*_url', _links.*, '!config.*', '!payload.*', '!target_url', '!details_url',
                  '!environment_url', '!log_url']
