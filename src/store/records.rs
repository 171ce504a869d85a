//! The records that a store holds, apart from grants and usage.
//!
//! Their serialised forms are part of the stored format and of the archive's format.

use serde::{Deserialize, Serialize};

use super::grant::is_default;
use super::{Grant, Usage};
use crate::clock::Millis;
use crate::secret::Digest;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Token {
    pub digest: Digest,
    pub grant: String,
    pub issued_at: Millis,
    pub expires_at: Millis,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct AuditEntry {
    pub at: Millis,
    pub event: String,
    pub grant: String,
    pub client: String,
    pub token: Option<String>,
    pub from: String,
    /// For an update, the old and the new value of each changed term.
    #[serde(default, skip_serializing_if = "is_default")]
    pub changes: Option<String>,
}

/// What has been counted in one window of a rate, a quota or a budget.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Counter {
    pub key: String,
    pub used: u64,
    pub ends_at: Millis,
}

/// An encrypted value that all nodes share, such as a refresh token. Its encryption key comes from
/// the config, so the store alone does not reveal it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Sealed {
    pub key: Digest,
    pub version: u64,
    /// The encrypted bytes, in base64.
    pub data: String,
}

/// One line of an archive.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Record {
    Grant(Box<Grant>),
    Token(Token),
    Counter(Counter),
    Audit(AuditEntry),
    Sealed(Sealed),
    Usage(Box<Usage>),
}
