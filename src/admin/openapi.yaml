openapi: 3.1.0
info:
  title: Keyward admin API
  version: "1"
  description: Manages grants and tokens. It is served on the admin listener when admin.token is set.
security:
  - adminToken: []
paths:
  /v1/grants:
    get:
      operationId: listGrants
      summary: List grants, oldest first
      parameters:
        - &after {$ref: "#/components/parameters/after"}
        - &limit {$ref: "#/components/parameters/limit"}
      responses:
        "200":
          description: A page of grants.
          content: {application/json: {schema: {$ref: "#/components/schemas/GrantPage"}}}
        default: &problem {$ref: "#/components/responses/Problem"}
    post:
      operationId: createGrant
      summary: Create a grant
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/NewGrant"}}}
      responses:
        "201": &withUrl
          description: The grant, with its URL and secret. They are not shown again.
          content:
            application/json:
              schema: {$ref: "#/components/schemas/Grant", required: [url, secret]}
        default: *problem
  /v1/grants/{id}:
    parameters:
      - &id {$ref: "#/components/parameters/id"}
    get:
      operationId: getGrant
      summary: Read a grant
      responses:
        "200": &grant
          description: The grant.
          content: {application/json: {schema: {$ref: "#/components/schemas/Grant"}}}
        default: *problem
    delete:
      operationId: revokeGrant
      summary: Revoke a grant and all its tokens
      responses:
        "200": *grant
        default: *problem
  /v1/grants/{id}/rotate:
    parameters: [*id]
    post:
      operationId: rotateGrant
      summary: Give a grant a new URL
      requestBody:
        content:
          application/json:
            schema:
              type: object
              additionalProperties: false
              properties:
                overlap: {type: string, default: 1h, description: How long the old URL still works; 0s ends it now.}
      responses:
        "200": *withUrl
        default: *problem
  /v1/grants/{id}/tokens:
    parameters: [*id]
    post:
      operationId: issueToken
      summary: Issue a token without spending a use of the grant's URL
      responses:
        "201":
          description: The token. It is not shown again.
          content:
            application/json:
              schema: {$ref: "#/components/schemas/Token", required: [access_token, token_type, expires_in]}
        default: *problem
  /v1/tokens:
    get:
      operationId: listTokens
      summary: List live tokens, oldest first
      parameters:
        - &byGrant {$ref: "#/components/parameters/grant"}
        - *after
        - *limit
      responses:
        "200":
          description: A page of tokens.
          content: {application/json: {schema: {$ref: "#/components/schemas/TokenPage"}}}
        default: *problem
  /v1/tokens/{id}:
    parameters: [*id]
    delete:
      operationId: revokeToken
      summary: Revoke a token
      responses:
        "204": {description: The token has ended.}
        default: *problem
  /v1/audit:
    get:
      operationId: listAudit
      summary: Read the audit trail, oldest first
      parameters: [*byGrant, *after, *limit]
      responses:
        "200":
          description: A page of entries.
          content: {application/json: {schema: {$ref: "#/components/schemas/AuditPage"}}}
        default: *problem
components:
  securitySchemes:
    adminToken: {type: http, scheme: bearer}
  parameters:
    id: {name: id, in: path, required: true, schema: {type: string}}
    grant: {name: grant, in: query, description: Only those of this grant., schema: {type: string}}
    after: {name: after, in: query, description: The previous page's next., schema: {type: integer, minimum: 0}}
    limit: {name: limit, in: query, schema: {type: integer, minimum: 1, maximum: 1000, default: 100}}
  responses:
    Problem:
      description: >-
        400 invalid_input, 401 invalid_admin_token, 404 not_found or admin_api_off, 409 grant_ended,
        429 too_many_failures, 503 store_unavailable.
      content:
        application/problem+json:
          schema:
            type: object
            required: [title, status, code, detail]
            properties:
              title: &text {type: string}
              status: &count {type: integer}
              code: *text
              detail: *text
  schemas:
    NewGrant:
      type: object
      additionalProperties: false
      required: [client]
      properties:
        client: {type: string, minLength: 1, maxLength: 200}
        routes: {type: array, items: *text, description: May be left out when one route needs a token.}
        uses: {type: integer, minimum: 1}
        expires: {type: string, examples: [30d]}
        token_ttl: {type: string, default: 1h}
        max_tokens: {type: integer, minimum: 1, default: 100}
        allow: {type: array, items: {type: string, examples: ["GET /orders/**"]}}
        rate: {type: string, examples: [10/s]}
        quota: {type: string, examples: [1000/day]}
        cmi5: {type: boolean, default: false}
    Grant:
      type: object
      required:
        [id, client, status, routes, allow, uses, used, token_ttl, max_tokens, rate, quota, cmi5,
         created_at, expires_at, revoked_at, last_used_at, previous_url_until]
      properties:
        id: *text
        url: *text
        secret: *text
        client: *text
        status: {enum: [active, spent, expired, revoked]}
        routes: {type: array, items: *text}
        allow: {type: array, items: *text}
        uses: {type: [integer, "null"]}
        used: *count
        token_ttl: *text
        max_tokens: *count
        rate: &maybeText {type: [string, "null"]}
        quota: *maybeText
        cmi5: {type: boolean}
        created_at: &time {type: string, format: date-time}
        expires_at: &maybeTime {type: [string, "null"], format: date-time}
        revoked_at: *maybeTime
        last_used_at: *maybeTime
        previous_url_until: *maybeTime
    Token:
      type: object
      required: [id, grant, issued_at, expires_at]
      properties:
        id: *text
        grant: *text
        issued_at: *time
        expires_at: *time
        access_token: *text
        token_type: {const: Bearer}
        expires_in: *count
    AuditEntry:
      type: object
      required: [at, event, grant, client, token, from]
      properties:
        at: *time
        event:
          enum:
            [created, claimed, issued, rotated, revoked, token_revoked, imported,
             refused_spent, refused_expired, refused_revoked, refused_rotated]
        grant: *text
        client: *text
        token: *maybeText
        from: *text
    GrantPage:
      type: object
      required: [items, next]
      properties:
        items: {type: array, items: {$ref: "#/components/schemas/Grant"}}
        next: &next {type: [integer, "null"], description: Pass it as after; null on the last page.}
    TokenPage:
      type: object
      required: [items, next]
      properties:
        items: {type: array, items: {$ref: "#/components/schemas/Token"}}
        next: *next
    AuditPage:
      type: object
      required: [items, next]
      properties:
        items: {type: array, items: {$ref: "#/components/schemas/AuditEntry"}}
        next: *next
