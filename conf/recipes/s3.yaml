# Amazon S3, or any store that is compatible with it
# Next: keyward grant create CLIENT --key --allow '* /my-bucket/**'
listen: 127.0.0.1:8080
# public_url: https://proxy.example.com   # the address that clients use, if it is another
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
        # addressing: path   # for copies, on a store whose host name does not show where the bucket is
    forwarded: false         # tell the API nothing about your clients
