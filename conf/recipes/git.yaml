# git over HTTP
# Next: keyward grant create CLIENT --key --allow '* /acme/app.git/**'
listen: 127.0.0.1:8080
# public_url: https://proxy.example.com   # the address that clients use, if it is another
routes:
  git:
    path: /git
    upstream: https://github.com   # or any other git server
    credential:
      basic:
        username: x-access-token
        password: {env: GIT_TOKEN}
    forwarded: false         # tell the API nothing about your clients
    timeouts: {read: 10m}    # a server may pack a large repository in silence
