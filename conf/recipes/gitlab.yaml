# GitLab's REST API
# Next: keyward grant create CLIENT --key --allow 'GET /v4/projects/42/**'
listen: 127.0.0.1:8080
# public_url: https://proxy.example.com   # set this if clients use a different address
routes:
  gitlab:
    path: /gitlab/api
    upstream: https://gitlab.com/api
    credential:
      header: {name: private-token, value: {env: GITLAB_TOKEN}}
    forwarded: false         # sends no X-Forwarded-* headers, which describe your clients
    link_fields: [_links.*]  # keeps each object's links on the proxy
