# A REST API with Basic auth
# Next: keyward grant create CLIENT --key --allow 'GET /**'
listen: 127.0.0.1:8080
# public_url: https://proxy.example.com   # set this if clients use a different address
routes:
  api:
    path: /api
    upstream: https://api.example.com/v1   # replace with your API's URL
    credential:
      basic:
        username: svc
        password: {env: API_PASSWORD}
    # Keeps paging links on the proxy. Name only fields that are links, never stored data.
    link_fields: [$.next, $.prev, $.previous, $.first, $.last, $.next_page, $.previous_page,
                  $.nextLink, $.@odata.nextLink, $.@odata.deltaLink, $.links.next,
                  $.links.prev, $.links.first, $.links.last, $._links.*, $.paging.next,
                  $.paging.previous, $.pagination.*, $.meta.*_page_url]
