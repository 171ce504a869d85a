//! The listening sockets. The supervisor owns them, so they stay open when a worker exits.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use listenfd::ListenFd;
use socket2::{Domain, Socket, Type};

use crate::process::failure::Failure;

/// The length of each socket's accept queue, in which connections wait while a crashed worker is
/// replaced. The kernel caps it at `net.core.somaxconn`.
const BACKLOG: i32 = 65_535;

#[derive(Default)]
pub struct Sockets {
    /// The sockets of the config's listeners, by their address in the config.
    in_use: HashMap<SocketAddr, Socket>,
    /// The sockets that systemd passed to the process. They stay open even if no listener uses
    /// them, because a later config may.
    inherited: Arc<[(SocketAddr, Socket)]>,
}

/// Whether a socket that is bound to `bound` can serve a listener that is configured at `wanted`.
/// `0.0.0.0` and `[::]` are interchangeable, because systemd binds a bare port number to `[::]`.
fn serves(bound: SocketAddr, wanted: SocketAddr) -> bool {
    let [bound_ip, wanted_ip] = [bound, wanted].map(|address| address.ip().to_canonical());
    bound.port() == wanted.port()
        && (bound_ip == wanted_ip || bound_ip.is_unspecified() && wanted_ip.is_unspecified())
}

impl Sockets {
    /// Adopts the sockets that systemd passes by socket activation, in `LISTEN_FDS`.
    pub fn inherit() -> Result<Self, Failure> {
        let mut passed = ListenFd::from_env();
        let count = passed.len();
        let mut adopt = |index| {
            let socket = Socket::from(passed.take_tcp_listener(index).ok()??);
            socket.is_listener().ok().filter(|is_listener| *is_listener)?;
            configure(&socket).ok()?;
            Some((socket.local_addr().ok()?.as_socket()?, socket))
        };
        let inherited: Option<_> = (0..count).map(&mut adopt).collect();
        let inherited = inherited.ok_or_else(|| {
            Failure::bad_config(
                "systemd passed a socket that is not a listening TCP socket; in the socket unit, \
                 use only ListenStream= with a port, and leave out Accept=yes",
            )
        })?;
        Ok(Self { inherited, ..Self::default() })
    }

    /// Returns a socket for each of `addresses`. A socket that is already open is duplicated, and a
    /// new socket is bound for each other address.
    pub fn for_addresses(&self, addresses: &[SocketAddr]) -> Result<Self, Failure> {
        for (bound, _) in self.inherited.iter() {
            if !addresses.iter().any(|address| serves(*bound, *address)) {
                log::warn!(
                    "systemd passed a socket for {bound}, but the config has no listener there"
                );
            }
        }
        let open = |address: &SocketAddr| {
            let socket =
                self.find(*address).map_or_else(|| bind(*address, addresses), Socket::try_clone);
            socket.map(|socket| (*address, socket)).map_err(|why| {
                Failure::new(format!("cannot listen on {address}: {why}{}", self.remedy(*address)))
            })
        };
        let in_use = addresses.iter().map(open).collect::<Result<_, _>>()?;
        Ok(Self { in_use, inherited: self.inherited.clone() })
    }

    fn find(&self, address: SocketAddr) -> Option<&Socket> {
        let fitting = self.inherited.iter().filter(|(bound, _)| serves(*bound, address));
        let closest = fitting.max_by_key(|(bound, _)| *bound == address);
        self.in_use.get(&address).or(closest.map(|(_, socket)| socket))
    }

    /// Returns advice if one of this process's own sockets is why `address` cannot be bound.
    fn remedy(&self, address: SocketAddr) -> String {
        let has_port = |bound: &&SocketAddr| bound.port() == address.port();
        match self.inherited.iter().map(|(bound, _)| bound).find(has_port) {
            Some(bound) => {
                format!(
                    "; systemd listens on {bound}, so write the same address in the config and the socket unit"
                )
            }
            None if self.in_use.keys().any(|bound| has_port(&bound)) => {
                "; moving a port to an overlapping address takes a restart".into()
            }
            None => String::new(),
        }
    }

    pub fn get(&self, address: &SocketAddr) -> &Socket {
        &self.in_use[address]
    }
}

fn configure(socket: &Socket) -> io::Result<()> {
    socket.set_nonblocking(true)?;
    // Accepted sockets inherit `TCP_NODELAY` from the listening socket.
    socket.set_tcp_nodelay(true)
}

fn bind(address: SocketAddr, all: &[SocketAddr]) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if address.is_ipv6() {
        // A socket on `[::]` also accepts IPv4 connections, unless a separate IPv4 listener uses
        // the same port.
        socket.set_only_v6(
            all.iter().any(|other| other.is_ipv4() && other.port() == address.port()),
        )?;
    }
    socket.set_reuse_address(true)?;
    configure(&socket)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    Ok(socket)
}
