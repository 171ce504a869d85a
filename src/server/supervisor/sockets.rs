//! The listening sockets. The supervisor owns them, so they stay open when a worker exits.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;

use socket2::{Domain, Socket, Type};

use crate::process::failure::Failure;

/// The length of each socket's accept queue, in which connections wait while a crashed worker is
/// replaced. The kernel caps it at `net.core.somaxconn`.
const BACKLOG: i32 = 65_535;

#[derive(Default)]
pub struct Sockets(HashMap<SocketAddr, Socket>);

impl Sockets {
    /// Returns a socket for each of `addresses`. A socket that is already open is duplicated, and a
    /// new socket is bound for each other address.
    pub fn for_addresses(&self, addresses: &[SocketAddr]) -> Result<Self, Failure> {
        let open = |address: &SocketAddr| {
            let socket =
                self.0.get(address).map_or_else(|| bind(*address, addresses), Socket::try_clone);
            socket.map(|socket| (*address, socket)).map_err(|why| {
                let port_is_ours = self.0.keys().any(|bound| bound.port() == address.port());
                let remedy = if port_is_ours {
                    "; moving a port to an overlapping address takes a restart"
                } else {
                    ""
                };
                Failure::new(format!("cannot listen on {address}: {why}{remedy}"))
            })
        };
        addresses.iter().map(open).collect::<Result<_, _>>().map(Self)
    }

    pub fn get(&self, address: &SocketAddr) -> &Socket {
        &self.0[address]
    }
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
    socket.set_nonblocking(true)?;
    // Accepted sockets inherit `TCP_NODELAY` from the listening socket.
    socket.set_tcp_nodelay(true)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    Ok(socket)
}
