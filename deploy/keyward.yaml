# /usr/share/doc/keyward/examples/full.yaml shows every config key.
# After editing this file, run: sudo keyward check && sudo systemctl reload keyward
listen: 127.0.0.1:8080
store: /var/lib/keyward/keyward.db

routes:
  extapi:
    path: /extapi
    upstream: https://api.example.com/v1
    credential:
      basic:
        username: svc
        # To create the password file, run this command, type the password, and press Ctrl-D:
        # sudo install -m 640 -g keyward /dev/stdin /etc/keyward/extapi.password
        password: {file: extapi.password}
