# A Python package index
# Next: keyward grant create CLIENT --key --allow 'GET /**'
listen: 127.0.0.1:8080
# public_url: https://proxy.example.com   # the address that clients use, if it is another
routes:
  pypi:
    path: /pypi
    upstream: https://pypi.example.com   # the folder above /simple
    credential:
      basic:
        username: ci
        password: {env: PYPI_PASSWORD}
    forwarded: false         # tell the API nothing about your clients
    rewrite_links: [html, json]   # the index links to its files
