//! TCP listeners that take both address families, whatever the machine's default is.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, TcpListener};
use std::os::fd::{AsFd, AsRawFd};

use tokio::net::TcpSocket;

const BACKLOG: libc::c_int = 1024;

/// Listens on `port` at every address, of IPv4 alone if the machine has no IPv6.
pub(crate) fn listen_everywhere(port: u16) -> io::Result<TcpListener> {
    match listen_on_both_families(port) {
        Err(cause) if cause.kind() != io::ErrorKind::AddrInUse => {
            TcpListener::bind((Ipv4Addr::UNSPECIFIED, port))
        }
        outcome => outcome,
    }
}

fn listen_on_both_families(port: u16) -> io::Result<TcpListener> {
    let socket = TcpSocket::new_v6()?;
    socket.set_reuseaddr(true)?;
    // `net.ipv6.bindv6only` only sets the default for this.
    set_option(&socket, libc::IPPROTO_IPV6, libc::IPV6_V6ONLY, 0)?;
    socket.bind((Ipv6Addr::UNSPECIFIED, port).into())?;
    // SAFETY: the socket is open, and the call takes no pointers.
    match unsafe { libc::listen(socket.as_raw_fd(), BACKLOG) } {
        0 => Ok(socket.as_fd().try_clone_to_owned()?.into()),
        _ => Err(io::Error::last_os_error()),
    }
}

pub(super) fn set_option(
    socket: &impl AsRawFd,
    level: libc::c_int,
    name: libc::c_int,
    value: libc::c_int,
) -> io::Result<()> {
    let (pointer, len) = ((&raw const value).cast(), size_of_val(&value) as libc::socklen_t);
    // SAFETY: the socket is open, and `pointer` points to `len` bytes that outlive the call.
    match unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, pointer, len) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}
