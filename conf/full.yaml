# This file shows every config key. An uncommented line shows the key's default, if it has one.
# Lines that start with "#~" are optional examples. To use one, delete "#~" and the space after it.
# Relative paths are resolved from this file's folder. docs/configuration.md is the reference.

# The addresses to listen on: one address, or a list. Every listener supports HTTP/2.
listen:
  - 127.0.0.1:8080
  #~ - address: 0.0.0.0:8443
  #~   tls: {cert: cert.pem, key: key.pem}
  #~   proxy_protocol: true    # for a TCP load balancer, which must be listed in trusted_proxies
  #~ - address: 0.0.0.0:443
  #~   tls:                    # with several certificates, the client's server name selects one
  #~     - acme:
  #~         hosts: [proxy.example.com]
  #~         accept_terms: true
  #~         email: ops@example.com
  #~         directory: https://acme-v02.api.letsencrypt.org/directory
  #~         ca: ca.pem        # root certificates for the ACME server. Default: the system's
  #~         folder: acme      # where ACME files are kept. Default: beside a SQLite store
  #~     - {cert: cert.pem, key: key.pem}

# The base URL for grant URLs and rewritten links.
# Default: the first ACME host, or else the first listener's address.
#~ public_url: https://proxy.example.com

# The path where clients get tokens. It is the only prefix that Keyward reserves for itself.
token_path: /token
# The web origins that may call the token path. Default: every origin that any route allows.
#~ token_cors: {origins: [https://app.example.com]}

# A SQLite file, or a redis:// or rediss:// URL. The value may come from {env: ...} or {file: ...}.
store: keyward.db
# How long known tokens keep working while the store cannot be read.
store_grace: 60s
# Encrypts sealed cookies. Default with SQLite: a generated file beside the store.
#~ secret: replace-this-with-random-text
# These settings apply only to a Redis store. See docs/cluster.md.
#~ redis:
#~   prefix: "keyward:"
#~   ca: ca.pem                              # root certificates for rediss://
#~   replicas: 1                             # how many replicas must confirm a write
#~   sentinels: [redis://127.0.0.1:26379]    # if set, the host in the store URL names the primary

# The oldest audit entries are deleted when either limit is exceeded.
audit: {keep: 90d, max_entries: 1000000}

# How long daily and hourly usage is kept. `usage: off` records no usage.
usage: {keep: 400d, hourly: 8d}

# The number of proxy threads. Default: the number of available cores.
#~ threads: 4

# Where the access log goes: stdout, off or a file. Rotating the file needs no signal.
access_log: stdout

# Exports OpenTelemetry traces by OTLP over HTTP. The short form is `tracing: URL`.
#~ tracing:
#~   endpoint: http://127.0.0.1:4318
#~   sample: 1
#~   service_name: keyward
#~   headers: {Authorization: {env: COLLECTOR_KEY}}
#~   ca: ca.pem

# The admin listener serves health checks and metrics.
# If a token is set, it also serves the admin API and the console.
#~ admin:
#~   listen: 127.0.0.1:9090
#~   token: {env: ADMIN_TOKEN}

reload:
  drain: 1h       # how long the old worker has to finish downloads and WebSockets
  timeout: 30s    # how long the new worker has to start serving
  watch: false    # if true, Keyward reloads when this file or any file that it names changes

# A number in a comment is the HTTP status that a client gets when it exceeds the limit.
limits:
  header_size: 32KiB      # 431: the size of a request's headers
  header_timeout: 10s     # 408: the total time to send all headers, even if bytes keep arriving
  target_length: 8KiB     # 414: the length of the path and query
  keepalive: 75s          # how long an idle connection stays open
  stall: 60s              # 408: how long a client may send or read nothing in the middle of a body
  connections: 16384      # 503: the number of open client connections
  token_body: 8KiB        # 413: the size of a request body on the token path
  #~ max_body: 100MiB        # 413: the size of any other request body. Default: no limit
  checked_body: 32MiB     # 413: the size of a body that body rules or a meter must read first
  checked_bodies: 256MiB  # 503: the total memory for buffered request bodies
  issue_rate: 600/min     # 429: requests for a new token at one grant URL
  failure_rate: 600/min   # 429: invalid secrets from one address. Valid secrets still work

# Keyward trusts X-Forwarded-* headers only from these addresses.
#~ trusted_proxies: [10.0.0.0/8]

# The header that carries the correlation id, or off.
request_id: X-Request-Id

# DNS servers for upstream names. Default: the system's.
#~ resolvers: [127.0.0.53]

# An HTTP proxy for connections to upstreams. The URL may include a user name and password,
# and may come from {env: ...} or {file: ...}.
#~ egress_proxy: http://proxy.example.com:3128

# The OpenBao or Vault server for secrets that are written as {vault: secret/extapi#password}.
#~ vault:
#~   url: https://bao.example.com:8200
#~   ca: ca.pem
#~   namespace: team
#~   # Other logins are approle: {role_id, secret_id, mount} and kubernetes: {role, token, mount}.
#~   token: {env: VAULT_TOKEN}
#~   refresh: 1m

routes:
  extapi:
    # The path prefix, matched by whole segments. A request for /extapi/x is forwarded to /v1/x.
    path: /extapi
    upstream: https://api.example.com/v1
    credential:
      basic:
        username: svc
        password: {env: API_PASSWORD}   # or {file: PATH}, or the password itself in 'single quotes'
    access: token       # or public, which needs no token
    cookies: drop       # or seal, which encrypts them, or pass: the default without a credential
    forwarded: true     # if false, the upstream gets no X-Forwarded-* headers
    echo_guard: true    # masks the credential in responses
    http: auto          # auto, 1.1 or 2. auto uses HTTP/2 if the upstream offers it over TLS
    timeouts:           # each timeout limits inactivity, not the length of a whole transfer
      connect: 5s
      read: 60s
      write: 60s
      idle: 1h          # replaces the read timeout on WebSockets, gRPC calls and event streams
    #~ rate: 50/s          # one limit shared by all clients, to protect your account
    #~ max_body: 10MiB
    #~ meter: {header: X-Cost, max_cost: 50}   # or openai, anthropic, gemini, {json: dotted.path}
    #~ prices:             # the price of a million units, by model
    #~   "*": {input: 2.5, cached: 1.25, output: 10}
    #~ rewrite_links: true # points links in bodies at this route; or list [json, html, xml, webdav]
    #~ rewrite_json: true  # also rewrites any JSON string that starts like a link
    #~ link_fields: [$.next, $.links.*]   # confines the rewriting of JSON to these fields
    #~ token_query: access_token   # a query parameter for the token, for WebSocket and EventSource
    #~ token_form: token   # a form field for the token, for beacons and Slack's SDKs
    #~ ca: ca.pem          # root certificates for this upstream. Default: the system's
    #~ egress_proxy: off   # or another proxy's URL. Default: the top-level egress_proxy
    #~ host: www.example.com          # the Host header to send. Default: the upstream URL's host
    #~ server_name: tls.example.com   # the TLS server name. Default: the name in the Host header
    #~ client_cert: {cert: cert.pem, key: key.pem}
    #~ request_headers:
    #~   set: {X-Client: "{client}"}
    #~   add: {Accept: application/json}   # added only if the client did not send the header
    #~   remove: [Cookie]
    #~ response_headers:
    #~   remove: [Server]
    #~ cors:
    #~   origins: [https://app.example.com, https://*.example.org]
    #~   methods: [GET, POST]      # default: any method
    #~   headers: [Content-Type]   # default: any header that the page asks for
    #~   expose: [ETag]            # default: all response headers
    #~   credentials: false
    #~   max_age: 10m

  # A route with a path template, extra match conditions, and a credential in the query.
  #~ search:
  #~   path: /api/search/{query}
  #~   match:
  #~     hosts: ["*.example.com"]
  #~     methods: [GET]
  #~     headers: {X-Version: "2"}
  #~     ignore_case: true
  #~   upstream: https://search.example.com/find?q={query}
  #~   credential:
  #~     query: {name: api_key, value: {env: SEARCH_KEY}}

  # A route with several upstreams, and a credential in a header.
  # For the usual Authorization: Bearer header, write `bearer: SECRET`.
  #~ reports:
  #~   path: /reports
  #~   upstream:
  #~     - {url: https://a.example.com/v2, weight: 3}
  #~     - https://b.example.com/v2
  #~   health: {path: /v2/ping, interval: 5s, failures: 3, cooldown: 10s, refusals: 2}
  #~   credential:
  #~     header: {name: X-Api-Key, value: {env: REPORTS_KEY}}

  # A route whose secret is part of the upstream's path.
  #~ bot:
  #~   path: /bot
  #~   upstream: https://api.telegram.org/bot{credential}
  #~   credential: {path: {env: API_PASSWORD}}

  # A route whose upstream takes HTTP Digest.
  #~ camera:
  #~   path: /camera
  #~   upstream: https://camera.example.com
  #~   credential:
  #~     digest: {username: svc, password: {env: API_PASSWORD}}

  # A route that signs its requests for AWS.
  #~ files:
  #~   path: /files
  #~   upstream: https://my-bucket.s3.eu-west-1.amazonaws.com
  #~   credential:
  #~     aws:
  #~       access_key_id: AKIAEXAMPLE
  #~       secret_access_key: {env: AWS_SECRET_ACCESS_KEY}
  #~       session_token: {env: AWS_SESSION_TOKEN}   # needed only with temporary credentials
  #~       addressing: virtual   # or path; needed only if the host name does not show the style
  #~       region: eu-west-1
  #~       service: s3

  # A route that logs in with OAuth 2.0. The upstream's path uses a field of the token response.
  #~ crm:
  #~   path: /crm
  #~   upstream: https://crm.example.com/users/{credential.user_id}
  #~   credential:
  #~     oauth2:
  #~       token_url: https://login.example.com/oauth/token
  #~       client_id: keyward
  #~       client_secret: {env: CRM_SECRET}
  #~       refresh_token: {env: CRM_REFRESH}   # if set, replaces the client-credentials grant
  #~       scope: contacts.read
  #~       params: {audience: crm}
  #~       auth: basic     # or form, which sends the client secret in the body
  #~       ca: ca.pem      # default: the route's ca

  # A route that exchanges a signed JWT for an access token.
  # For Google, write jwt_bearer: {service_account: account.json, scope: ...}.
  #~ sales:
  #~   path: /sales
  #~   upstream: https://sales.example.com/data
  #~   credential:
  #~     jwt_bearer:
  #~       token_url: https://login.example.com/oauth/token
  #~       key: key.pem
  #~       key_id: "2026"
  #~       issuer: keyward
  #~       subject: svc@example.com              # default: the issuer
  #~       audience: https://login.example.com   # default: token_url
  #~       lifetime: 3m                          # how long each signed JWT lasts
  #~       claims: {tenant: acme}

  # A fetch route. It makes /fetch?url=https://api.example.com/v1/x equivalent to /extapi/x.
  #~ fetch:
  #~   path: /fetch
  #~   fetch: {param: url, via: [extapi]}
