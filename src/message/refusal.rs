//! Defines the refusals that Keyward sends to clients, each with a status, a stable code and a
//! message.
//!
//! The messages are constants, so a refusal can never leak internal details or echo a client's
//! input.

/// An error response that Keyward generates for a request that it will not or cannot forward.
///
/// The client receives it as `application/problem+json` (RFC 9457).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Refusal {
    pub(crate) status: u16,
    pub(crate) code: &'static str,
    pub(crate) detail: &'static str,
    /// The `error` parameter of the `Proxy-Status` header (RFC 9209, section 2.3).
    pub(crate) proxy_error: &'static str,
    /// The value of the `Retry-After` header, in seconds.
    pub(crate) retry_after: Option<u64>,
}

/// Defines one constant for each entry of the form `NAME = status code proxy_error detail;`.
macro_rules! refusals {
    ($($name:ident = $status:literal $code:literal $error:literal $detail:literal;)*) => {
        $(pub(crate) const $name: Self = Self {
            status: $status,
            code: $code,
            detail: $detail,
            proxy_error: $error,
            retry_after: if $status == 503 { Some(1) } else { None },
        };)*

        #[cfg(test)]
        const ALL: &[Self] = &[$(Self::$name),*];
    };
}

impl Refusal {
    /// Creates a custom refusal.
    ///
    /// `code` is a machine-readable identifier, which is also used as a metric label. `detail` is
    /// the human-readable message. A `status` outside the range 400 to 599 is replaced by 403.
    pub const fn new(status: u16, code: &'static str, detail: &'static str) -> Self {
        let status = if matches!(status, 400..=599) { status } else { 403 };
        Self { status, code, detail, proxy_error: "http_request_denied", retry_after: None }
    }

    pub(crate) fn retry_after(self, seconds: u64) -> Self {
        Self { retry_after: Some(seconds.max(1)), ..self }
    }

    refusals! {
        MALFORMED = 400 "malformed_request" "http_request_error"
            "The request is not valid HTTP.";
        UNSAFE_TARGET = 400 "unsafe_target" "http_request_error"
            "The path contains an unencoded backslash, or contains a dot segment, a NUL or a \
             misplaced slash in some encoding.";
        BAD_FETCH = 400 "bad_fetch_parameter" "http_request_error"
            "This route needs exactly one query parameter with the URL to fetch.";
        UNSIGNABLE = 400 "unsignable_request" "http_request_error"
            "The request has signed chunks or a header that is not UTF-8, so it cannot be signed \
             for AWS.";
        SECRET_IN_PATH = 400 "unsafe_target" "http_request_error"
            "The path holds a token or a grant's secret, which the upstream must not see. Send the \
             token in a header.";
        NO_TOKEN = 401 "missing_token" "http_request_denied"
            "Send a token in the auth-token or Authorization header.";
        BAD_TOKEN = 401 "invalid_token" "http_request_denied"
            "The token is unknown, expired or revoked. POST to your grant's URL to get a new \
             token.";
        SECRET_AS_TOKEN = 401 "invalid_token" "http_request_denied"
            "This is a grant's secret (kwg_), not a token (kw_). POST to your grant's URL, and \
             send the access_token that it returns.";
        PRESIGNED = 401 "missing_token" "http_request_denied"
            "A presigned URL is not accepted, because whoever gets it would hold the whole token.";
        ROUTE_NOT_GRANTED = 403 "route_not_granted" "http_request_denied"
            "The token's grant does not include this route.";
        OUT_OF_SCOPE = 403 "out_of_scope" "http_request_denied"
            "The token's grant does not allow this method and path, or a path that a header names.";
        UNKNOWN_ADDRESSING = 403 "out_of_scope" "http_request_denied"
            "Keyward cannot tell which bucket this copy reads. The operator must set \
             credential.aws.addressing to path or virtual.";
        HANDS_OUT_RIGHTS = 403 "out_of_scope" "http_request_denied"
            "This request would hand out or widen rights, as an ACL or a policy does. The operator \
             can allow that with a rule such as 'PUT /bucket/**?acl'.";
        PAUSED = 403 "grant_paused" "http_request_denied"
            "The operator has paused this grant. Keep your token: it works again when the grant is \
             resumed.";
        ADDRESS = 403 "address_not_allowed" "http_request_denied"
            "The grant may not be used from this address.";
        BODY_FIELD = 403 "body_not_allowed" "http_request_denied"
            "A field that the grant requires is missing from the body, or has a value that the \
             grant does not allow. GET /token lists the rules.";
        BODY_TOOL = 403 "body_not_allowed" "http_request_denied"
            "The grant does not allow this tool. GET /token lists the allowed tools.";
        BODY_TYPE = 403 "body_not_allowed" "http_request_denied"
            "The grant's rules need the body as JSON in UTF-8, with one Content-Type that says so.";
        BODY_ENCODED = 403 "body_not_allowed" "http_request_denied"
            "The grant's rules need the body uncompressed.";
        BODY_NOT_JSON = 403 "body_not_allowed" "http_request_denied"
            "The body is not one JSON value in UTF-8, or has trailing data after it.";
        BODY_SHAPE = 403 "body_not_allowed" "http_request_denied"
            "The body is not a JSON object or a batch of them, or has more than 4096 members.";
        BODY_REPEATS = 403 "body_not_allowed" "http_request_denied"
            "A key is repeated in the body, so servers could read it differently.";
        BODY_SPELLING = 403 "body_not_allowed" "http_request_denied"
            "A field that the grant checks is also spelt another way, in the body, the query or a \
             header.";
        BODY_FORM = 403 "body_not_allowed" "http_request_denied"
            "The multipart form is malformed, or servers could read its fields in different ways.";
        BODY_CORRUPT = 403 "body_not_allowed" "http_request_denied"
            "The body cannot be decompressed with the coding that Content-Encoding names.";
        BODY_SOCKET = 403 "body_not_allowed" "http_request_denied"
            "This grant cannot open a WebSocket, because its body rules and budgets cannot be \
             enforced there.";
        NO_PRICE = 403 "body_not_allowed" "http_request_denied"
            "The grant has a limit on spend, and this request names no model that has a price.";
        AMBIGUOUS = 403 "ambiguous_request" "http_request_denied"
            "The upstream could read this path, method or header as a request to another route.";
        WORKER_SCOPE = 403 "ambiguous_request" "http_request_denied"
            "A service worker with this path would see requests to the token path or to another \
             route. Move it to a deeper folder, or give its route a host of its own.";
        FETCH_NOT_COVERED = 403 "fetch_not_covered" "http_request_denied"
            "No route covers that URL.";
        PREFLIGHT_DENIED = 403 "cors_denied" "http_request_denied"
            "The CORS policy does not allow this origin or method.";
        NO_ROUTE = 404 "no_route" "destination_not_found"
            "No route matches this request.";
        UNKNOWN_GRANT = 404 "unknown_grant" "http_request_denied"
            "No grant has this URL.";
        METHOD = 405 "method_not_allowed" "http_request_denied"
            "This method is not served here.";
        CLIENT_TIMEOUT = 408 "request_timeout" "http_request_error"
            "The request did not arrive in time.";
        GRANT_SPENT = 410 "grant_spent" "http_request_denied"
            "This URL has reached its maximum number of uses.";
        GRANT_EXPIRED = 410 "grant_expired" "http_request_denied"
            "This grant has expired.";
        GRANT_REVOKED = 410 "grant_revoked" "http_request_denied"
            "This grant has been revoked.";
        GRANT_ROTATED = 410 "grant_rotated" "http_request_denied"
            "This URL has been replaced by a new one.";
        BODY_TOO_LARGE = 413 "body_too_large" "http_request_error"
            "The request's body is larger than this server accepts.";
        FORM_TOO_LARGE = 413 "body_too_large" "http_request_error"
            "This form is too large to search for a token. Send the token in the auth-token or \
             Authorization header.";
        TARGET_TOO_LONG = 414 "target_too_long" "http_request_error"
            "The path and query are longer than this server accepts.";
        RATE = 429 "rate_limited" "http_request_denied"
            "The grant's rate is used up for now.";
        QUOTA = 429 "quota_exceeded" "http_request_denied"
            "The grant's quota is used up for now.";
        BUDGET = 429 "budget_exceeded" "http_request_denied"
            "The grant's budget is used up for now.";
        BUDGET_RESERVED = 429 "budget_exceeded" "http_request_denied"
            "Calls that are still open may use all that is left of the grant's budget.";
        ROUTE_RATE = 429 "route_rate_limited" "http_request_denied"
            "The rate that all clients of this route share is used up for now.";
        ISSUE_RATE = 429 "issue_rate_limited" "http_request_denied"
            "This grant has asked for too many tokens. Reuse a token until it expires.";
        FAILURE_RATE = 429 "too_many_failures" "http_request_denied"
            "The secret is not valid, and this address has sent too many invalid secrets.";
        HEADER_TOO_LARGE = 431 "header_too_large" "http_request_error"
            "The request's header is larger than this server accepts.";
        INTERNAL = 500 "internal_error" "proxy_internal_error"
            "Keyward could not handle the request.";
        UPSTREAM_DNS = 502 "upstream_unresolved" "dns_error"
            "The upstream's name could not be resolved.";
        UPSTREAM_UNREACHABLE = 502 "upstream_unreachable" "destination_unavailable"
            "The upstream could not be reached. The request was not sent.";
        EGRESS = 502 "egress_proxy_failed" "destination_unavailable"
            "The egress proxy did not open a tunnel to the upstream. The request was not sent.";
        UPSTREAM_TLS = 502 "upstream_tls" "tls_protocol_error"
            "No verified TLS connection to the upstream could be made.";
        UPSTREAM_FAILED = 502 "upstream_failed" "http_response_incomplete"
            "The upstream gave no usable response. It may have received the request.";
        CREDENTIAL_UNAVAILABLE = 502 "credential_unavailable" "proxy_configuration_error"
            "Keyward could not sign in to the upstream.";
        CALLS_STOPPED = 502 "credential_unavailable" "proxy_configuration_error"
            "The upstream keeps refusing the operator's credential. Keyward has stopped calling it, \
             so that the account is not locked. Tell the operator.";
        LATE_CHALLENGE = 502 "credential_unavailable" "proxy_internal_response"
            "The upstream asked for a new login after the body had been sent, and did not act on \
             the request. Send the request again.";
        ECHO = 502 "reply_withheld" "http_response_content_coding"
            "Keyward withheld the upstream's response, because it may reveal the operator's \
             credential and cannot be masked. Try Accept-Encoding: identity.";
        ECHO_UNREADABLE = 502 "reply_withheld" "http_response_content_coding"
            "The upstream's response has a coding or a charset that Keyward cannot check. Ask for \
             UTF-8 with Accept-Encoding: identity, or tell the operator.";
        ECHO_TOO_LARGE = 502 "reply_withheld" "http_response_content_coding"
            "The upstream's response is too large for Keyward to check once it is decompressed. \
             Try Accept-Encoding: identity.";
        ECHO_PIECE = 502 "reply_withheld" "http_response_content_coding"
            "The upstream sent part of a body, which Keyward cannot check without the rest. \
             Request it with GET, or without a Range header.";
        STORE_DOWN = 503 "store_unavailable" "proxy_internal_error"
            "Keyward cannot reach its store. Try again shortly.";
        OVERLOADED = 503 "too_many_connections" "connection_limit_reached"
            "Keyward has reached its connection limit. Try again shortly.";
        BODY_MEMORY_FULL = 503 "too_many_bodies" "proxy_internal_error"
            "Keyward has reached its memory limit for large request bodies. Try again shortly.";
        CONNECT_TIMEOUT = 504 "upstream_connect_timeout" "connection_timeout"
            "The upstream did not accept a connection in time. The request was not sent.";
        DRAIN_TIMEOUT = 504 "drain_timeout" "http_response_timeout"
            "Keyward is stopping and could wait no longer. The upstream may have received the \
             request.";
        UPSTREAM_TIMEOUT = 504 "upstream_timeout" "http_response_timeout"
            "The upstream did not answer in time. It may have received the request.";
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_clients_guide_lists_every_code() {
        let guide = include_str!("../../docs/clients.md");
        for refusal in Refusal::ALL {
            let code = format!("`{}`", refusal.code);
            let status = format!("| {} |", refusal.status);
            let listed = guide.lines().any(|row| row.starts_with(&status) && row.contains(&code));
            assert!(listed, "{code}");
        }
    }
}
