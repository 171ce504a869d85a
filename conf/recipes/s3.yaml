# Amazon S3, or any store that is compatible with it
# Next: keyward grant create CLIENT --key --allow '* /my-bucket/**'
listen: 127.0.0.1:8080
# public_url: https://proxy.example.com   # set this if clients use a different address
routes:
  s3:
    path: /s3
    upstream: https://s3.us-east-1.amazonaws.com
    credential:
      aws:
        access_key_id: {env: AWS_ACCESS_KEY_ID}
        secret_access_key: {env: AWS_SECRET_ACCESS_KEY}
        region: us-east-1
        service: s3
        # To copy objects, Keyward must know whether the bucket is in the path or the host name.
        # Set this if your server's host name does not show which:
        # addressing: path
    forwarded: false         # sends no X-Forwarded-* headers, which describe your clients
