//! Locates the private folder for runtime files, such as the control socket, that a running service
//! shares with CLI commands.

use std::fs::DirBuilder;
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use nix::unistd::geteuid;

/// The `RuntimeDirectory` of the systemd unit in Keyward's package. The path is hard-coded because
/// a command that is run under sudo does not have `$RUNTIME_DIRECTORY`.
const PACKAGED: &str = "/run/keyward";

fn service_dir() -> Option<PathBuf> {
    std::env::split_paths(&std::env::var_os("RUNTIME_DIRECTORY")?).next()
}

/// Returns the runtime folder of the user with the id `user`. It ignores `$TMPDIR`, which can
/// differ between the same user's shells, cron jobs and services.
fn user_dir(user: u32) -> PathBuf {
    format!("/tmp/keyward-{user}").into()
}

fn is_private_to(folder: &Path, user: u32) -> bool {
    folder
        .symlink_metadata()
        .is_ok_and(|found| found.is_dir() && found.uid() == user && found.mode() & 0o077 == 0)
}

/// Returns this process's runtime folder, and creates it if necessary.
pub fn own() -> io::Result<PathBuf> {
    if let Some(folder) = service_dir() {
        return Ok(folder);
    }
    let user = geteuid().as_raw();
    let folder = user_dir(user);
    let made = DirBuilder::new().mode(0o700).create(&folder);
    if is_private_to(&folder, user) {
        return Ok(folder);
    }
    let why = made.err().filter(|error| error.kind() != ErrorKind::AlreadyExists);
    let why = why
        .map_or("the folder belongs to another user, or other users can access it".into(), |why| {
            why.to_string()
        });
    Err(io::Error::other(format!("{}: {why}", folder.display())))
}

/// Returns every runtime folder that a running Keyward service could be using. The service may run
/// as the current user, as `other_user`, or under the systemd unit in Keyward's package.
pub fn all(other_user: Option<u32>) -> impl Iterator<Item = PathBuf> {
    let users = [geteuid().as_raw()].into_iter().chain(other_user);
    let private = users.filter(|user| is_private_to(&user_dir(*user), *user)).map(user_dir);
    service_dir().into_iter().chain(private).chain([PACKAGED.into()])
}
