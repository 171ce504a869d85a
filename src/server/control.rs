//! The Unix socket through which `keyward reload` reaches the supervisor.
//!
//! The socket's name is derived from the path of the config file. It is not a setting in that file,
//! so the socket can be found even when the config is invalid. Only the socket's owner and root can
//! connect to it.

use std::fs::{self, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use nix::unistd::geteuid;
use serde::{Deserialize, Serialize};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::mpsc;

use super::protocol::Channel;
use crate::process::failure::Failure;
use crate::process::runtime_dir;
use crate::secret::Digest;

#[derive(Serialize, Deserialize)]
enum ControlRequest {
    Reload,
}

/// The outcome of a reload: the new config's warnings, or the reason why the reload failed. After a
/// failure, the old config stays in use.
pub type ReloadResult = Result<Vec<String>, Failure>;

/// Returns the socket's file name, which is a hash of the config file's absolute path.
fn file_name(config: &Path) -> io::Result<String> {
    // Resolve symlinks in the folder only. The config file itself may be a symlink that is
    // repointed to deploy a new version, and the socket's name must not change then.
    let config = std::path::absolute(config)?;
    let folder = config.parent().unwrap_or(&config).canonicalize()?;
    let path = folder.join(config.file_name().unwrap_or_default());
    Ok(format!("{}.sock", hex::encode(&Digest::of(path.as_os_str().as_bytes()).0[..8])))
}

/// The supervisor's end of the control socket. Dropping it removes the socket file.
pub struct Control(PathBuf);

impl Control {
    /// Starts listening, and sends the channel of each caller that requests a reload to `requests`.
    /// Fails with `AddrInUse` if another supervisor is already running with this config.
    pub async fn listen(config: &Path, requests: mpsc::Sender<Channel>) -> io::Result<Self> {
        let user = geteuid().as_raw();
        let path = runtime_dir::own()?.join(file_name(config)?);
        if UnixStream::connect(&path).await.is_ok() {
            return Err(ErrorKind::AddrInUse.into());
        }
        let _ = fs::remove_file(&path);
        let listener = UnixListener::bind(&path)?;
        fs::set_permissions(&path, Permissions::from_mode(0o600))?;
        tokio::spawn(async move {
            loop {
                let Ok((caller, _)) = listener.accept().await else {
                    tokio::time::sleep(std::time::Duration::from_millis(100)).await;
                    continue;
                };
                if caller.peer_cred().is_ok_and(|peer| peer.uid() == user || peer.uid() == 0) {
                    tokio::spawn(forward_request(Channel::new(caller), requests.clone()));
                }
            }
        });
        Ok(Self(path))
    }
}

async fn forward_request(mut caller: Channel, requests: mpsc::Sender<Channel>) {
    if let Some(ControlRequest::Reload) = caller.receive().await {
        let _ = requests.send(caller).await;
    }
}

impl Drop for Control {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

/// Asks the supervisor that runs with `config` to reload, and waits for the result.
pub async fn reload(config: &Path) -> ReloadResult {
    let name =
        file_name(config).map_err(|why| Failure::new(format!("{}: {why}", config.display())))?;
    let mut remedy = "start it with `keyward run`, or name its config with --config";
    // Root may be reloading another user's service, so also search the runtime folder of the user
    // who owns the config file.
    for folder in runtime_dir::all(config.metadata().ok().map(|file| file.uid())) {
        match UnixStream::connect(folder.join(&name)).await {
            Ok(stream) => {
                let mut service = Channel::new(stream);
                service.send(&ControlRequest::Reload).await?;
                return service.receive().await.unwrap_or_else(|| {
                    Err(Failure::new("the service stopped before it had reloaded"))
                });
            }
            Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                remedy = "run this as the service's user, or with sudo"
            }
            Err(_) => {}
        }
    }
    Err(Failure::new(format!(
        "no Keyward that runs with {} could be reached; {remedy}",
        config.display()
    )))
}
