//! Keyward lets other people use a web API through your account without ever holding your password.
//!
//! This library is the whole `keyward` program. To change how it handles requests, implement
//! [`Hooks`] and call [`main_with`] from your own `main`. Your binary then has every command of the
//! original. See `examples/tenant.rs` for an example.

#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod access;
mod admin;
mod app;
mod certificates;
mod cli;
mod clock;
mod config;
mod credential;
mod dev;
mod downstream;
mod guard;
mod message;
mod meter;
mod page;
mod process;
mod proxy;
mod quantity;
mod route;
mod secret;
mod server;
mod store;
mod telemetry;
mod text;
mod token;
mod trace;
mod upstream;

use std::process::ExitCode;

pub use async_trait::async_trait;
pub use http;

pub use self::app::hooks::{Headers, Hooks, Request};
#[doc(hidden)]
pub use self::dev::bench;
#[cfg(any(test, feature = "fuzz"))]
#[doc(hidden)]
pub use self::dev::fuzz;
pub use self::message::refusal::Refusal;

/// Parses the process's command line, and runs the command.
pub fn main() -> ExitCode {
    cli::main(None)
}

/// Like [`main`], but calls `hooks` for every forwarded request.
///
/// Each worker is a new process of the same binary, so any code before this call also runs in every
/// worker. Do not call this function from inside an async runtime, and do not read from standard
/// input.
pub fn main_with(hooks: impl Hooks) -> ExitCode {
    cli::main(Some(Box::leak(Box::new(hooks))))
}

/// Returns the settings for property tests. The seed is fixed, so every run tests the same cases.
#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    Config {
        cases: 512,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    }
}
