import os

# Make nginx, wrk and Python use OpenSSL's defaults, whatever key exchange the system's config
# prefers. Python reads this variable when `ssl` is first imported.
os.environ["OPENSSL_CONF"] = os.devnull
