//! Telling the service manager how things stand (`sd_notify`).

use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use sd_notify::NotifyState;

pub fn notify(states: &[NotifyState]) {
    let socket = std::env::var_os("NOTIFY_SOCKET").unwrap_or_default();
    // The library knows only paths. Container runtimes give a name in the abstract namespace.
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
