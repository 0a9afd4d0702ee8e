//! Unix sockets that only their owner can open, at paths of any length.

use std::fs::{self, Permissions};
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, OFlags};
use tokio::net::{UnixListener, UnixSocket, UnixStream};

/// A socket address holds 108 bytes, the final NUL included.
const MAX_ADDRESS_BYTES: usize = 107;
const BACKLOG: u32 = 128;

/// A path that fits in a socket address, through an open directory if need be.
struct ShortPath {
    path: PathBuf,
    _dir: Option<OwnedFd>,
}

impl ShortPath {
    fn to(path: &Path) -> io::Result<Self> {
        match (path.parent(), path.file_name()) {
            (Some(dir), Some(name)) if path.as_os_str().len() > MAX_ADDRESS_BYTES => {
                let dir = rustix::fs::open(dir, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
                let path = Path::new("/proc/self/fd").join(dir.as_raw_fd().to_string()).join(name);
                Ok(Self { path, _dir: Some(dir) })
            }
            _ => Ok(Self { path: path.into(), _dir: None }),
        }
    }
}

pub(super) async fn connect(path: &Path) -> io::Result<UnixStream> {
    let short = ShortPath::to(path)?;
    UnixStream::connect(&short.path).await
}

/// Listens at `path`, in place of a socket that a dead process left there.
pub(super) async fn listen(path: &Path) -> io::Result<UnixListener> {
    if fs::symlink_metadata(path).is_ok_and(|found| found.file_type().is_socket())
        && connect(path).await.is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused)
    {
        fs::remove_file(path)?;
    }
    let (socket, short) = (UnixSocket::new_stream()?, ShortPath::to(path)?);
    socket.bind(&short.path)?;
    // Nobody can connect before `listen`, so there is no moment at which others could.
    fs::set_permissions(path, Permissions::from_mode(0o600))?;
    socket.listen(BACKLOG)
}
