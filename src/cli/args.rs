//! The commands and their arguments. clap turns the doc comments into the help and the man pages.

use std::path::PathBuf;

use clap::{Parser, Subcommand};

use crate::access::lists::{AuditFilter, GrantFilter, TokenFilter};
use crate::access::operations::DEFAULT_OVERLAP;
use crate::access::terms::{GrantChange, NewGrant};
use crate::meter::report::UsageFilter;
use crate::proxy::explain::Explain;

/// Let others use a web API through your account, without ever holding its password
#[derive(Parser)]
#[command(
    name = "keyward",
    version,
    after_help = "Exit codes: 0 done, 1 failed, 2 usage, 78 bad config."
)]
pub struct Cli {
    /// The config file [default: keyward.yaml here, or else /etc/keyward/keyward.yaml]
    #[arg(
        short,
        long,
        global = true,
        env = "KEYWARD_CONFIG",
        value_name = "FILE",
        display_order = 100
    )]
    pub config: Option<PathBuf>,
    /// Print records as JSON
    #[arg(long, global = true, display_order = 101)]
    pub json: bool,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
#[allow(clippy::large_enum_variant, reason = "a process has one")]
pub enum Command {
    /// Run a sample API and the proxy on loopback, and print commands to paste
    Demo,
    /// Write a starter config from a recipe; with no recipe, list the recipes
    Init { recipe: Option<String> },
    /// Serve in the foreground; SIGHUP reloads, SIGTERM drains and stops
    Run,
    /// Validate the config as `run` would
    Check {
        /// Also send each upstream a GET with its credential
        #[arg(long)]
        upstreams: bool,
    },
    /// Exit with 0 if the service on this machine is serving
    Health,
    /// Reload the running service, wait, and exit with the outcome
    Reload,
    /// Manage grants: each is one client's right of access, with a unique URL
    #[command(subcommand)]
    Grant(GrantCommand),
    /// Manage tokens directly
    #[command(subcommand)]
    Token(TokenCommand),
    /// Show the audit trail, oldest first
    Audit(AuditFilter),
    /// Show what clients have used
    Usage {
        #[command(flatten)]
        filter: UsageFilter,
        /// Print CSV, for a spreadsheet
        #[arg(long, conflicts_with = "json")]
        csv: bool,
    },
    /// Show how a request would be routed and rewritten; sends nothing
    Explain(Explain),
    /// Back up the store, or move it between SQLite and Redis
    #[command(subcommand)]
    Store(StoreCommand),
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
    /// Write the man pages into a folder
    #[command(hide = true)]
    Man { folder: PathBuf },
    /// Run a worker process; `run` starts this itself
    #[command(hide = true)]
    Worker,
}

#[derive(Subcommand)]
pub enum GrantCommand {
    /// Create a grant and print its URL or key, once
    Create(NewGrant),
    /// List grants, oldest first
    List(GrantFilter),
    /// Show one grant
    Show { id: String },
    /// Change a grant's terms, for its live tokens too; `off` clears a term
    Update {
        id: String,
        #[command(flatten)]
        change: GrantChange,
    },
    /// Refuse a grant's calls until it is resumed
    Pause { id: String },
    /// Let a paused grant make calls again
    Resume { id: String },
    /// End a grant and all its tokens
    Revoke {
        /// The grant's id, or - to read its URL from standard input
        id: String,
    },
    /// Give a grant a new URL; its tokens stay valid
    Rotate {
        id: String,
        /// How long the old URL still works; 0s ends it now
        #[arg(long, value_name = "TIME", default_value = DEFAULT_OVERLAP)]
        overlap: String,
    },
}

#[derive(Subcommand)]
pub enum TokenCommand {
    /// Issue a token and print it, once; does not count as a use of the grant's URL
    Issue { grant_id: String },
    /// List live tokens, oldest first
    List(TokenFilter),
    /// End one token
    Revoke {
        /// The token's id, or - to read the token itself from standard input
        id: String,
    },
}

#[derive(Subcommand)]
pub enum StoreCommand {
    /// Write grants, tokens, counts and the audit trail to a file
    Export {
        /// The archive to write; - for standard output
        #[arg(default_value = "-")]
        file: PathBuf,
    },
    /// Load an archive into the store, wholly or not at all
    Import {
        /// The archive to read; - for standard input
        file: PathBuf,
        /// Discard what the store holds now
        #[arg(long)]
        replace: bool,
    },
}
