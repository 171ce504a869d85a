# A WebDAV server
# Next: keyward grant create CLIENT --key --allow '* /shared/**'
listen: 127.0.0.1:8080
# public_url: https://proxy.example.com   # set this if clients use a different address
routes:
  dav:
    path: /dav
    upstream: https://dav.example.com/files   # replace with your server's URL
    credential:
      basic:
        username: svc
        password: {env: DAV_PASSWORD}
    forwarded: false         # sends no X-Forwarded-* headers, which describe your clients
    rewrite_links: [webdav]  # rewrites the URLs in listings, but never changes stored files
