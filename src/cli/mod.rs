//! The command line: parses the arguments, runs the command and prints its result.

mod args;
mod check;
mod check_upstreams;
mod demo;
mod explain;
mod health;
mod init;
mod output;
mod owner;
mod records;
mod transfer;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{CommandFactory, Parser};
use nix::unistd::{User, getuid};

use self::args::{Cli, Command, GrantCommand, StoreCommand};
use self::owner::AsStoreOwner;
use crate::access::operations::Operator;
use crate::app::hooks::Hooks;
use crate::config::{Config, ConfigScope, ConfigSnapshot};
use crate::process::failure::Result;
use crate::server::{control, supervisor, worker};
use crate::store::Store;
use crate::{telemetry, text};

pub fn main(hooks: Option<&'static dyn Hooks>) -> ExitCode {
    let cli = Cli::parse();
    telemetry::start_log();
    // This fails if an embedding program has already installed a crypto provider. That provider
    // then stays the default.
    let _ = crate::upstream::tls::provider().install_default();
    match run(cli, hooks) {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => {
            failure
                .to_string()
                .lines()
                .for_each(|line| output::remark(format_args!("error: {line}")));
            failure.exit_code.into()
        }
    }
}

fn run(Cli { config, json, command }: Cli, hooks: Option<&'static dyn Hooks>) -> Result<()> {
    let path = config.clone().unwrap_or_else(default_config);
    let load = |need| Config::load(&path, &ConfigSnapshot::default(), need);
    match command {
        Command::Demo => block_on(demo::run()),
        Command::Init { recipe } => init::run(
            recipe.as_deref(),
            config.as_deref().unwrap_or(Path::new("keyward.yaml")),
            json,
        ),
        Command::Run => block_on(supervisor::run(&path, || Ok(()))),
        Command::Worker => block_on(worker::run(hooks)),
        Command::Check { upstreams } => check::run(load(ConfigScope::All)?, upstreams, json),
        Command::Health => block_on(health::run(&load(ConfigScope::Store)?)),
        Command::Reload => {
            output::warn(&block_on(control::reload(&path))?);
            output::print("Reloaded.")
        }
        Command::Grant(command) => {
            let config = load(
                if matches!(command, GrantCommand::Create(_) | GrantCommand::Update { .. }) {
                    ConfigScope::Routes
                } else {
                    ConfigScope::Store
                },
            )?;
            if let GrantCommand::Create(new) = &command {
                output::warn(&records::warnings_about(new, &config));
            }
            with_operator(&config, |operator| records::grant(operator, command, json))
        }
        Command::Token(command) => with_operator(&load(ConfigScope::Store)?, |operator| {
            records::token(operator, command, json)
        }),
        Command::Audit(filter) => with_operator(&load(ConfigScope::Store)?, |operator| {
            records::audit(operator, filter, json)
        }),
        Command::Usage { filter, csv } => {
            let config = load(ConfigScope::Store)?;
            with_operator(&config, |operator| {
                records::usage(&operator.usage(&filter, &config.retention)?, json, csv)
            })
        }
        Command::Explain(request) => {
            explain::run(&load(ConfigScope::Routes)?, hooks, &request, json)
        }
        Command::Store(StoreCommand::Export { file }) => {
            transfer::export(&load(ConfigScope::Store)?, &file, json)
        }
        Command::Store(StoreCommand::Import { file, replace }) => {
            transfer::import(&load(ConfigScope::Store)?, &file, replace, json)
        }
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "keyward", &mut script);
            output::print(String::from_utf8_lossy(&script))
        }
        Command::Man { folder } => Ok(clap_mangen::generate_to(Cli::command(), folder)?),
    }
}

/// Opens the store and runs `action` as the operator who invoked the command.
fn with_operator(config: &Config, action: impl FnOnce(&mut Operator) -> Result<()>) -> Result<()> {
    let store = &mut *open_store(config)?;
    let from = operator_name();
    action(&mut Operator { store, public: config.public(b"", false), from })
}

/// Returns `keyward.yaml` in the current folder, unless that file is missing and `/etc/keyward`
/// exists.
fn default_config() -> PathBuf {
    let here = Path::new("keyward.yaml");
    let packaged = Path::new("/etc/keyward/keyward.yaml");
    if here.exists() || !packaged.with_file_name("").exists() { here } else { packaged }.into()
}

/// Returns the name of the invoking user for the audit trail. Under sudo, this is the user who ran
/// sudo.
fn operator_name() -> String {
    let by_sudo = std::env::var("SUDO_USER").ok().filter(|_| getuid().is_root());
    let name = by_sudo.or_else(|| Some(User::from_uid(getuid()).ok()??.name));
    let name = name.filter(|name| name.len() <= 64 && !name.contains(text::is_unprintable));
    format!("cli {}", name.unwrap_or_else(|| getuid().to_string()))
}

/// Opens the store. If root opens another user's SQLite store, the process runs as that user for
/// the rest of the command.
fn open_store(config: &Config) -> Result<Box<dyn Store>> {
    std::mem::forget(AsStoreOwner::switch(config)?);
    Ok(config.store.open()?)
}

fn block_on<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(work);
    // Do not wait for blocking tasks. A blocked write to the log must not keep the process from
    // exiting.
    runtime.shutdown_background();
    result
}
