# git over HTTP
# Next: keyward grant create CLIENT --key --allow '* /acme/app.git/**'
listen: 127.0.0.1:8080
# public_url: https://proxy.example.com   # set this if clients use a different address
routes:
  git:
    path: /git
    upstream: https://github.com   # or any other git server
    credential:
      basic:
        username: x-access-token
        password: {env: GIT_TOKEN}
    forwarded: false         # sends no X-Forwarded-* headers, which describe your clients
    timeouts: {read: 10m}    # a server may send nothing while it packs a large repository
