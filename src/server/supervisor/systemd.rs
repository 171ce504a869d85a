//! Reports the service's state to systemd through the `sd_notify` protocol.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use sd_notify::NotifyState;

pub fn notify(states: &[NotifyState]) {
    let socket = std::env::var_os("NOTIFY_SOCKET").unwrap_or_default();
    // The `sd_notify` crate supports only sockets with a file path. Container runtimes may pass a
    // name in the abstract namespace, which starts with `@`.
    let sent = match socket.as_bytes().strip_prefix(b"@") {
        Some(name) => send_to_abstract(name, states),
        None => sd_notify::notify(states),
    };
    if let Err(error) = sent {
        log::warn!("cannot notify systemd: {error}");
    }
}

fn send_to_abstract(name: &[u8], states: &[NotifyState]) -> std::io::Result<()> {
    let lines: String = states.iter().map(|state| format!("{state}\n")).collect();
    let address = SocketAddr::from_abstract_name(name)?;
    UnixDatagram::unbound()?.send_to_addr(lines.as_bytes(), &address).map(drop)
}
