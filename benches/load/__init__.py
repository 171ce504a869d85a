import os

# OpenSSL's own defaults for nginx, wrk and Python, whatever key exchange the system prefers.
# Python reads this when `ssl` is first imported.
os.environ["OPENSSL_CONF"] = os.devnull
