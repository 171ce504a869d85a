listen: 127.0.0.1:8080
routes:
  extapi:
    path: /extapi
    upstream: https://api.example.com/v1
    credential:
      basic:
        username: svc
        password: {env: API_PASSWORD}   # or {file: PATH}, or the password itself
