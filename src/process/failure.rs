//! The error that ends a command, or the start of a worker.

use std::fmt;

use serde::{Deserialize, Serialize};

pub type Result<T> = std::result::Result<T, Failure>;

const FAILED: u8 = 1;
const USAGE: u8 = 2;
const BAD_CONFIG: u8 = 78;

/// An error message for the operator, with the exit code for the process.
#[derive(Debug, Serialize, Deserialize)]
pub struct Failure {
    pub message: String,
    pub exit_code: u8,
}

impl Failure {
    pub fn new(message: impl Into<String>) -> Self {
        Self { message: message.into(), exit_code: FAILED }
    }

    pub fn usage(message: impl Into<String>) -> Self {
        Self { message: message.into(), exit_code: USAGE }
    }

    pub fn bad_config(message: impl Into<String>) -> Self {
        Self { message: message.into(), exit_code: BAD_CONFIG }
    }
}

/// Implements `From` for other crates' errors whose messages need no added context. Keyward's own
/// error types have their conversions where they are defined.
macro_rules! plain_failures {
    ($($error:ty),*) => {$(
        impl From<$error> for Failure {
            fn from(error: $error) -> Self {
                Self::new(error.to_string())
            }
        }
    )*};
}
plain_failures!(
    std::io::Error,
    nix::Error,
    serde_json::Error,
    serde_yaml::Error,
    tokio::task::JoinError
);

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&crate::secret::redact(&self.message))
    }
}
