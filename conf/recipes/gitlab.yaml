# GitLab's REST API
# Next: keyward grant create CLIENT --key --allow 'GET /v4/projects/42/**'
listen: 127.0.0.1:8080
# public_url: https://proxy.example.com   # the address that clients use, if it is another
routes:
  gitlab:
    path: /gitlab/api
    upstream: https://gitlab.com/api
    credential:
      header: {name: private-token, value: {env: GITLAB_TOKEN}}
    forwarded: false         # tell the API nothing about your clients
    rewrite_links: [json]    # the _links of each object
