//! The private folder in which a service leaves things for its commands.

use std::fs::DirBuilder;
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use nix::unistd::geteuid;

/// The packaged unit's `RuntimeDirectory`, which a shell under sudo has no variable for.
const PACKAGED: &str = "/run/keyward";

fn of_service() -> Option<PathBuf> {
    std::env::split_paths(&std::env::var_os("RUNTIME_DIRECTORY")?).next()
}

/// Not under `$TMPDIR`, which differs between one user's shells, cron jobs and services.
fn of_user(user: u32) -> PathBuf {
    format!("/tmp/keyward-{user}").into()
}

fn is_private_to(folder: &Path, user: u32) -> bool {
    folder
        .symlink_metadata()
        .is_ok_and(|found| found.is_dir() && found.uid() == user && found.mode() & 0o077 == 0)
}

/// This process's folder, which is made if need be.
pub fn own() -> io::Result<PathBuf> {
    if let Some(folder) = of_service() {
        return Ok(folder);
    }
    let user = geteuid().as_raw();
    let folder = of_user(user);
    let made = DirBuilder::new().mode(0o700).create(&folder);
    if is_private_to(&folder, user) {
        return Ok(folder);
    }
    let why = made.err().filter(|error| error.kind() != ErrorKind::AlreadyExists);
    let why = why.map_or("it is not private".into(), |why| why.to_string());
    Err(io::Error::other(format!("{}: {why}", folder.display())))
}

/// The folders that a service may be using, if it runs as this user, `other_user` or the package's.
pub fn all(other_user: Option<u32>) -> impl Iterator<Item = PathBuf> {
    let users = [geteuid().as_raw()].into_iter().chain(other_user);
    let private = users.filter(|user| is_private_to(&of_user(*user), *user)).map(of_user);
    of_service().into_iter().chain(private).chain([PACKAGED.into()])
}
