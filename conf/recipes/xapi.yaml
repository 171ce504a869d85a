# An xAPI store, for cmi5 courses in a browser
# Next: keyward grant create CLIENT --cmi5 --token-ttl 8h --allow '* /statements' --allow '* /activities/**' --allow 'GET /agents/**'
listen: 127.0.0.1:8080
# public_url: https://proxy.example.com   # the address that clients use, if it is another
routes:
  xapi:
    path: /xapi
    upstream: https://lrs.example.com/xapi   # your store
    credential:
      basic:
        username: lms
        password: {env: LRS_PASSWORD}
    cors:
      origins: [https://courses.example.com]   # where the courses are served
    rewrite_links: [json]    # the "more" link of a list of statements
