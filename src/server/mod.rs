//! The processes: a supervisor that owns the sockets, and workers that serve on them.

pub mod control;
mod protocol;
pub mod supervisor;
pub mod worker;

use std::time::Duration;

/// The longest that a stop takes, whatever is still open.
const STOP_WITHIN: Duration = Duration::from_secs(30);

/// How long a worker has after its drain time to end open requests, log them and exit, before it is killed.
const EXIT_GRACE: Duration = Duration::from_secs(2);

/// Pingora gives each response a 64 KiB buffer, of which a quiet stream touches one page. A huge
/// page makes all of it resident. Children inherit this.
fn forgo_huge_pages() {
    let _ = nix::sys::prctl::set_thp_disable(true);
}

/// Leaves a SQLite store whole in its one file, fit to be copied.
fn make_whole(file: Option<&std::path::Path>) {
    if let Some(Err(error)) = file.map(crate::store::make_whole) {
        log::warn!("recent writes stay in the store's -wal file, so keep that with it: {error}");
    }
}
