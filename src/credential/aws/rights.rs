//! Detects AWS requests that grant or widen access rights. Such rights would outlive the Keyward
//! grant under which the request was made.
//!
//! Each kind of request has a lower-case name. A rule in a scope can allow the request by that
//! name.

use http::{HeaderMap, Method};
use serde::de::IgnoredAny;
use serde_json::Value;

use crate::message::headers::{lines, media_type, same_name, with_hyphens};
use crate::message::query;
use crate::message::target::{Target, decode, segments};

/// The S3 subresources that control who may use a bucket, or that send its data elsewhere.
const SUBRESOURCES: [&str; 15] = [
    "abac",
    "acl",
    "analytics",
    "cors",
    "inventory",
    "logging",
    "metadataconfiguration",
    "metadatatable",
    "notification",
    "ownershipcontrols",
    "policy",
    "publicaccessblock",
    "replication",
    "requestpayment",
    "website",
];

/// The S3 subresource for which a GET returns credentials for a directory bucket.
const SESSION: &str = "session";

/// The canned ACLs that give rights to no one but the owner.
const OWNER_ONLY_ACLS: [&[u8]; 3] =
    [b"private", b"bucket-owner-full-control", b"bucket-owner-read"];

/// Actions that grant rights, although their names do not match the patterns in
/// `is_sharing_action`.
const OTHER_ACTIONS: [&str; 9] = [
    "authorizesecuritygroupingress",
    "authorizesnapshotaccess",
    "createresourceshare",
    "createrole",
    "modifydbclustersnapshotattribute",
    "modifydbsnapshotattribute",
    "modifyimageattribute",
    "modifysnapshotattribute",
    "subscribe",
];

/// Services whose paths and bodies belong to the account's own API or data, and so do not name AWS
/// actions.
pub const CUSTOMER_API_SERVICES: [&str; 3] = ["aoss", "es", "execute-api"];

/// Returns whether `name` is a kind of right that a rule in a scope can allow.
pub fn is_name(name: &str) -> bool {
    SUBRESOURCES.contains(&name) || name == SESSION || is_sharing_action(name)
}

/// Returns whether an action changes rights or creates credentials, as `addpermission` and
/// `assumerole` do. `action` must be in lower case.
fn is_sharing_action(action: &str) -> bool {
    let has = |words: &[&str]| words.iter().any(|word| action.contains(word));
    let only_reads =
        ["get", "list", "describe", "simulate"].iter().any(|verb| action.starts_with(verb));
    let makes_credentials = action.starts_with("assumero")
        || ["get", "create"].iter().any(|verb| action.starts_with(verb))
            && (action.ends_with("token") || has(&["credentials", "presigned"]));
    let changes_rights = (action.ends_with("acl")
        || OTHER_ACTIONS.contains(&action)
        || has(&["permission", "policy", "grant", "accesskey", "loginprofile", "usertogroup"]))
        && !has(&["scaling", "lifecycle", "retention"]);
    action.bytes().all(|byte| byte.is_ascii_alphanumeric())
        && (makes_credentials || changes_rights && !only_reads)
}

/// Returns the kind of right that an S3 header grants, if any. `name` must be in lower case. This
/// is also called for query parameters, because S3 accepts its headers in the query.
fn of_s3_header(name: &str, value: &[u8]) -> Option<&'static str> {
    match &*with_hyphens(name) {
        "x-amz-acl" | "x-goog-acl" => (!OWNER_ONLY_ACLS.contains(&value)).then_some("acl"),
        "x-amz-object-ownership" => {
            (value != b"BucketOwnerEnforced").then_some("ownershipcontrols")
        }
        other => other.starts_with("x-amz-grant-").then_some("acl"),
    }
}

fn writes(methods: &[Method]) -> bool {
    !methods.iter().all(Method::is_safe)
}

/// Returns the kinds of right that a request to S3 grants. `methods` has every method that the
/// upstream may take the request to have.
pub fn of_s3(methods: &[Method], target: Target, headers: &HeaderMap) -> Vec<String> {
    let writes = writes(methods);
    let in_form =
        (methods.contains(&Method::POST) && is_form_upload(target, headers)).then_some("acl");
    let in_query = target.query.into_iter().flat_map(query::loose_pairs).filter_map(|pair| {
        let name = String::from_utf8(query::loose_name(pair)).ok()?;
        let value = form_urlencoded::parse(pair).next()?.1;
        let is_named = name == SESSION || writes && SUBRESOURCES.contains(&&*name);
        let as_header = of_s3_header(&name, value.as_bytes()).filter(|_| writes);
        as_header.map(String::from).or(is_named.then_some(name))
    });
    let in_headers = headers.iter().filter(|_| writes);
    let in_headers =
        in_headers.filter_map(|(name, value)| of_s3_header(name.as_str(), value.as_bytes()));
    in_query.chain(in_headers.chain(in_form).map(String::from)).collect()
}

/// Returns whether a POST to S3 is a form upload, whose fields can contain an ACL.
fn is_form_upload(target: Target, headers: &HeaderMap) -> bool {
    let is_form =
        |value: &[u8]| value.to_ascii_lowercase().trim_ascii().starts_with(b"multipart/form-data");
    target.query != Some(b"uploads")
        && headers
            .iter()
            .any(|(name, value)| same_name(name, "content-type") && is_form(value.as_bytes()))
}

/// Returns the lower-case names of the actions in a request to a service other than S3. It looks
/// wherever an AWS protocol can name an action: the query, a form body, `X-Amz-Target` and the
/// path.
fn actions(target: Target, headers: &HeaderMap, body: &[u8]) -> Vec<String> {
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).trim().to_ascii_lowercase();
    let is_json =
        media_type(headers).to_ascii_lowercase().array_windows().any(|word| word == b"json")
            && serde_json::from_slice::<IgnoredAny>(body).is_ok();
    let forms = [target.query.unwrap_or_default(), if is_json { b"" } else { body }];
    let in_forms = forms.into_iter().flat_map(form_urlencoded::parse);
    let in_forms =
        in_forms.filter(|(name, _)| name.eq_ignore_ascii_case("action") || name == "Operation");
    let in_headers = lines(headers, "x-amz-target")
        .filter_map(|value| value.as_bytes().rsplit(|byte| b".#".contains(byte)).next());
    let in_path = segments(target.path).skip_while(|segment| *segment != b"operation").nth(1);
    let in_path = in_path.map(|segment| text(&decode(segment)));
    in_forms
        .map(|(_, value)| text(value.as_bytes()))
        .chain(in_headers.map(text))
        .chain(in_path)
        .collect()
}

/// Returns whether a JSON or form body sets a policy. Queues, topics and keys take their policy as
/// an attribute when they are created or changed.
fn sets_policy(body: &[u8]) -> bool {
    match serde_json::from_slice::<Value>(body) {
        Ok(json) => ["/Policy", "/ResourcePolicy", "/Attributes/Policy"]
            .iter()
            .any(|at| json.pointer(at).is_some()),
        Err(_) => form_urlencoded::parse(body)
            .any(|(name, value)| name.contains("Attribute") && value == "Policy"),
    }
}

/// Returns the kinds of right that a request to a service other than S3 grants. `body` is empty if
/// the body has not been read yet.
pub fn of_service(
    methods: &[Method],
    target: Target,
    headers: &HeaderMap,
    body: &[u8],
) -> Vec<String> {
    let mut actions = actions(target, headers, body);
    let has_attributes =
        actions.iter().any(|action| action.starts_with("create") || action.starts_with("set"));
    let names_policy = |segment: &[u8]| {
        matches!(
            &decode(segment).to_ascii_lowercase()[..],
            b"policy" | b"permissions" | b"resource-policy"
        )
    };
    let has_policy = writes(methods) && segments(target.path).any(names_policy)
        || has_attributes && (sets_policy(body) || sets_policy(target.query.unwrap_or_default()));
    actions.retain(|action| is_sharing_action(action));
    actions.extend(has_policy.then(|| "policy".into()));
    actions
}
