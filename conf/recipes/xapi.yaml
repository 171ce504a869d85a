# An xAPI store, for cmi5 courses in a browser
# Next: keyward grant create CLIENT --cmi5 --token-ttl 8h --allow '* /statements/**' --allow '* /activities/**' --allow 'GET /agents/**' --allow 'GET /about'
listen: 127.0.0.1:8080
# public_url: https://proxy.example.com   # set this if clients use a different address
routes:
  xapi:
    path: /xapi
    upstream: https://lrs.example.com/xapi   # replace with your xAPI store's URL
    credential:
      basic:
        username: lms
        password: {env: LRS_PASSWORD}
    cors:
      origins: [https://courses.example.com]   # the origin that serves your courses
    link_fields: [$.more in /statements]   # the link to the next page of statements
    token_form: Authorization              # a course that is closing sends its token in a form
