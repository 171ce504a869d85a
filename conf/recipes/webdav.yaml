# A WebDAV server
# Next: keyward grant create CLIENT --key --allow '* /shared/**'
listen: 127.0.0.1:8080
# public_url: https://proxy.example.com   # the address that clients use, if it is another
routes:
  dav:
    path: /dav
    upstream: https://dav.example.com/files   # your server
    credential:
      basic:
        username: svc
        password: {env: DAV_PASSWORD}
    forwarded: false         # tell the API nothing about your clients
    rewrite_links: [webdav]  # listings name each file by its URL; stored files stay as they are
