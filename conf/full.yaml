# Every key that Keyward knows. Plain lines show the defaults, where a key has one.
# Lines that start with "#~" are optional examples: delete those characters and the space to use one.
# Relative paths start at this file's folder. docs/configuration.md is the reference.

# One address or a list. HTTP/2 works on all of them.
listen:
  - 127.0.0.1:8080
  #~ - address: 0.0.0.0:8443
  #~   tls: {cert: cert.pem, key: key.pem}
  #~   proxy_protocol: true    # behind a TCP load balancer, which must be in trusted_proxies
  #~ - address: 0.0.0.0:443
  #~   tls:                    # several are chosen by server name
  #~     - acme:
  #~         hosts: [proxy.example.com]
  #~         accept_terms: true
  #~         email: ops@example.com
  #~         directory: https://acme-v02.api.letsencrypt.org/directory
  #~         ca: ca.pem        # roots for the directory. Default: the system's
  #~         folder: acme      # Default: beside a SQLite store
  #~     - {cert: cert.pem, key: key.pem}

# The base of grant URLs and rewritten links. Default: the first listener.
#~ public_url: https://proxy.example.com

# The one prefix that Keyward keeps for itself.
token_path: /token
# Which pages may call it. Default: every origin that some route allows.
#~ token_cors: {origins: [https://app.example.com]}

# A SQLite file, or a redis:// or rediss:// URL, which may be {env: ...} or {file: ...}.
store: keyward.db
# How long known tokens keep working while the store cannot be read.
store_grace: 60s
# With a Redis store only; see docs/cluster.md.
#~ redis:
#~   prefix: "keyward:"
#~   ca: ca.pem                              # roots for rediss://
#~   replicas: 1                             # how many must confirm a write
#~   sentinels: [redis://127.0.0.1:26379]    # the store URL's host is then the primary's name

# The audit trail is cut at whichever bound comes first.
audit: {keep: 90d, max_entries: 1000000}

# How long usage is kept by day, and by hour. Or off.
usage: {keep: 400d, hourly: 8d}

# Default: the cores available.
#~ threads: 4

# stdout, off or a file. A file can be rotated with no signal.
access_log: stdout

# OpenTelemetry traces, by OTLP over HTTP. The URL alone will do.
#~ tracing:
#~   endpoint: http://127.0.0.1:4318
#~   sample: 1
#~   service_name: keyward
#~   headers: {Authorization: {env: COLLECTOR_KEY}}
#~   ca: ca.pem

# Health, metrics and, with a token, the admin API and the console.
#~ admin:
#~   listen: 127.0.0.1:9090
#~   token: {env: ADMIN_TOKEN}

reload:
  drain: 1h       # how long the old worker may finish downloads and WebSockets
  timeout: 30s    # how long the new worker may take to serve
  watch: false    # true reloads when this file, or one that it names, changes

limits:
  header_size: 32KiB      # 431
  header_timeout: 10s     # 408: for a whole header, however it trickles in
  target_length: 8KiB     # 414
  keepalive: 75s          # an idle connection is closed
  stall: 60s              # 408: a client that sends or reads nothing in the middle of a body
  connections: 16384      # 503
  token_body: 8KiB        # 413: a body on the token path
  #~ max_body: 100MiB        # 413: any other body. Default: no limit
  checked_body: 32MiB     # 413: a body that rules or a meter must read first
  checked_bodies: 256MiB  # 503: the memory for all of those
  issue_rate: 600/min     # 429: tokens for one grant
  failure_rate: 600/min   # 429: bad secrets from one address. Good ones are never refused

# Only these peers' X-Forwarded-* headers are believed.
#~ trusted_proxies: [10.0.0.0/8]

# The header that carries the correlation id, or off.
request_id: X-Request-Id

# DNS servers for upstream names. Default: the system's.
#~ resolvers: [127.0.0.53]

# An HTTP proxy that upstreams are reached through. It may hold a login, and be {env: ...} or {file: ...}.
#~ egress_proxy: http://proxy.example.com:3128

# OpenBao or Vault, for secrets that are written {vault: secret/extapi#password}.
#~ vault:
#~   url: https://bao.example.com:8200
#~   ca: ca.pem
#~   namespace: team
#~   token: {env: VAULT_TOKEN}   # or approle: {role_id, secret_id, mount}, or kubernetes: {role, token, mount}
#~   refresh: 1m

routes:
  extapi:
    # A prefix of whole segments. /extapi/x goes to /v1/x.
    path: /extapi
    upstream: https://api.example.com/v1
    credential:
      basic:
        username: svc
        password: {env: API_PASSWORD}   # or {file: PATH}, or the text in 'single quotes'
    access: token       # or public
    cookies: drop       # or pass, which is the default without a credential
    forwarded: true     # false sends no X-Forwarded-* to a third party
    echo_guard: true    # masks the credential in responses
    http: auto          # HTTP/2 where TLS offers it; or 1.1, or 2
    timeouts:           # each bounds a silence, not a whole transfer
      connect: 5s
      read: 60s
      write: 60s
      idle: 1h          # in place of read, on WebSockets, gRPC calls and event streams
    #~ rate: 50/s          # over all clients, to protect the account
    #~ max_body: 10MiB
    #~ meter: {header: X-Cost, max_cost: 50}   # or openai, anthropic, gemini, {json: dotted.path}
    #~ prices:             # for a million units, by model
    #~   "*": {input: 2.5, cached: 1.25, output: 10}
    #~ rewrite_links: true # point links in bodies back at this route; or [json, html, xml, webdav]
    #~ rewrite_json: true  # the same for any JSON value that starts like a link
    #~ token_query: access_token   # for browser WebSocket and EventSource clients
    #~ ca: ca.pem          # roots for this upstream. Default: the system's
    #~ egress_proxy: off   # or another proxy. Default: the top level's
    #~ host: www.example.com          # the Host to send. Default: the URL's
    #~ server_name: tls.example.com   # the name in TLS. Default: the host's
    #~ client_cert: {cert: cert.pem, key: key.pem}
    #~ request_headers:
    #~   set: {X-Client: "{client}"}
    #~   add: {Accept: application/json}   # only if absent
    #~   remove: [Cookie]
    #~ response_headers:
    #~   remove: [Server]
    #~ cors:
    #~   origins: [https://app.example.com, https://*.example.org]
    #~   methods: [GET, POST]      # default: any
    #~   headers: [Content-Type]   # default: whichever the page asks for
    #~   expose: [ETag]            # default: all
    #~   credentials: false
    #~   max_age: 10m

  # A template, conditions beside the path, and a key in the query.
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

  # Several upstreams, and a key in a header. `bearer: SECRET` is the short form of the usual one.
  #~ reports:
  #~   path: /reports
  #~   upstream:
  #~     - {url: https://a.example.com/v2, weight: 3}
  #~     - https://b.example.com/v2
  #~   health: {path: /v2/ping, interval: 5s, failures: 3, cooldown: 10s}
  #~   credential:
  #~     header: {name: X-Api-Key, value: {env: REPORTS_KEY}}

  # Requests signed for AWS.
  #~ files:
  #~   path: /files
  #~   upstream: https://my-bucket.s3.eu-west-1.amazonaws.com
  #~   credential:
  #~     aws:
  #~       access_key_id: AKIAEXAMPLE
  #~       secret_access_key: {env: AWS_SECRET_ACCESS_KEY}
  #~       session_token: {env: AWS_SESSION_TOKEN}   # only with temporary keys
  #~       addressing: virtual   # or path; needed only if the host's name does not show it
  #~       region: eu-west-1
  #~       service: s3

  # OAuth 2.0, with a field of the token response in the path.
  #~ crm:
  #~   path: /crm
  #~   upstream: https://crm.example.com/users/{credential.user_id}
  #~   credential:
  #~     oauth2:
  #~       token_url: https://login.example.com/oauth/token
  #~       client_id: keyward
  #~       client_secret: {env: CRM_SECRET}
  #~       refresh_token: {env: CRM_REFRESH}   # in place of the client-credentials grant
  #~       scope: contacts.read
  #~       params: {audience: crm}
  #~       auth: basic     # or form
  #~       ca: ca.pem      # default: the route's

  # A token for a signed JWT. For Google: jwt_bearer: {service_account: account.json, scope: ...}.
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
  #~       claims: {tenant: acme}

  # /fetch?url=https://api.example.com/v1/x as another way to write /extapi/x.
  #~ fetch:
  #~   path: /fetch
  #~   fetch: {param: url, via: [extapi]}
