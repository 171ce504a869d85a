# A Python package index
# Next: keyward grant create CLIENT --key --allow 'GET /**'
listen: 127.0.0.1:8080
# public_url: https://proxy.example.com   # set this if clients use a different address
routes:
  pypi:
    path: /pypi
    upstream: https://pypi.example.com   # your index's URL, without /simple
    credential:
      basic:
        username: ci
        password: {env: PYPI_PASSWORD}
    forwarded: false         # sends no X-Forwarded-* headers, which describe your clients
    rewrite_links: [html, json]   # index pages contain the URLs of package files
    link_fields: [$.files.url, $.urls.url, $.releases.*.url]
