# An npm registry
# Next: keyward grant create CLIENT --key --allow 'GET /**'
listen: 127.0.0.1:8080
# public_url: https://proxy.example.com   # the address that clients use, if it is another
routes:
  npm:
    path: /npm
    upstream: https://registry.npmjs.org
    credential:
      bearer: {env: NPM_TOKEN}
    forwarded: false         # tell the API nothing about your clients
    rewrite_links: [json]    # a package's record links to its tarballs
