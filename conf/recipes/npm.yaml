# An npm registry
# Next: keyward grant create CLIENT --key --allow 'GET /**' --allow 'POST /-/npm/v1/security/**'
listen: 127.0.0.1:8080
# public_url: https://proxy.example.com   # set this if clients use a different address
routes:
  npm:
    path: /npm
    upstream: https://registry.npmjs.org
    credential:
      bearer: {env: NPM_TOKEN}
    forwarded: false         # sends no X-Forwarded-* headers, which describe your clients
    link_fields: [dist.tarball]   # keeps downloads on the proxy
