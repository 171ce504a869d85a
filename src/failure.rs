//! Why a command, or a worker's start, failed.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::access::operations::OperationError;
use crate::config::ConfigError;

const FAILED: u8 = 1;
const USAGE: u8 = 2;
const BAD_CONFIG: u8 = 78;

/// Words for the operator, and the exit code that goes with them.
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
}

impl<E: std::error::Error + 'static> From<E> for Failure {
    fn from(error: E) -> Self {
        let any: &dyn std::any::Any = &error;
        match any.downcast_ref() {
            Some(OperationError::Invalid("client", why)) => Self::usage(format!("CLIENT: {why}")),
            Some(OperationError::Invalid(input, why)) => {
                Self::usage(format!("--{}: {why}", input.replace('_', "-")))
            }
            _ if any.is::<ConfigError>() => {
                Self { message: error.to_string(), exit_code: BAD_CONFIG }
            }
            _ => Self::new(error.to_string()),
        }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&crate::secret::redact(&self.message))
    }
}
