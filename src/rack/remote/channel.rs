//! A blocking caller's HTTP/2 connection to one peer: made at first use, made again after a
//! failure, and watched for signs of life.
//!
//! Any byte from the peer is a sign of life, and so is its taking bytes that had to wait. So a call
//! may take long on a slow link or disk, while one to a dead, cut-off or frozen peer ends soon.

use std::fmt;
use std::io;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, LazyLock};
use std::task::{Context, Poll};
use std::time::Duration;

use hyper::body::Incoming;
use hyper::client::conn::http2;
use hyper::{HeaderMap, Request, Response, Uri};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::runtime::{Builder, Runtime};
use tokio::sync::OnceCell;
use tokio::task::AbortHandle;
use tonic::Status;
use tonic::body::Body;
use tonic::codegen::{BoxFuture, Service};

use super::tls::Dialer;
use super::watched::{Watched, keep_queue_short};
use super::{limits, socket, wire};
use crate::store::{Error, Fault, Result};

/// Silence is counted in ticks, so that a pause of this process is not blamed on the peer.
const TICK: Duration = Duration::from_millis(250);

static RUNTIME: LazyLock<io::Result<Runtime>> = LazyLock::new(|| runtime("rpc"));

pub(super) fn runtime(thread_name: &str) -> io::Result<Runtime> {
    let workers = std::thread::available_parallelism().map_or(2, |cores| cores.get().min(8));
    Builder::new_multi_thread()
        .worker_threads(workers)
        .max_blocking_threads(limits::MAX_CALLS)
        .thread_name(thread_name)
        .enable_all()
        .build()
}

#[derive(Clone)]
pub(crate) enum Endpoint {
    Unix(PathBuf),
    /// `HOST:PORT`. Only etcd may be without TLS.
    Tcp(String, Option<Dialer>),
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unix(path) => path.display().fmt(f),
            Self::Tcp(address, _) => address.fmt(f),
        }
    }
}

pub(crate) struct Channel {
    /// Who the peer is, for messages.
    peer: String,
    /// Sent with every request.
    headers: Arc<HeaderMap>,
    ping_after: Option<Duration>,
    current: Mutex<Arc<Connection>>,
}

struct Connection {
    endpoint: Endpoint,
    /// Calls that arrive while it is being made share the one attempt.
    open: OnceCell<Result<Open, String>>,
    signs_of_life: Arc<AtomicU64>,
}

impl Connection {
    fn to(endpoint: Endpoint) -> Arc<Self> {
        Arc::new(Self { endpoint, open: OnceCell::new(), signs_of_life: Arc::default() })
    }
}

struct Open {
    sender: http2::SendRequest<Body>,
    driver: AbortHandle,
}

impl Drop for Open {
    fn drop(&mut self) {
        self.driver.abort();
    }
}

impl Channel {
    /// For a server that does not like pings. It must answer before it counts as silent.
    pub(crate) fn new(peer: String, endpoint: Endpoint) -> Self {
        let current = Mutex::new(Connection::to(endpoint));
        Self { peer, headers: Arc::default(), ping_after: None, current }
    }

    pub(super) fn to_relayer(rack: usize, endpoint: Endpoint, headers: HeaderMap) -> Self {
        let (headers, ping_after) = (Arc::new(headers), Some(limits::PING_AFTER));
        Self { headers, ping_after, ..Self::new(format!("rack-{rack}"), endpoint) }
    }

    /// Sends later calls to another TCP address.
    pub(super) fn redirect(&self, address: &str) {
        let mut current = self.current.lock();
        if let Endpoint::Tcp(old, dialer) = &current.endpoint
            && old != address
        {
            *current = Connection::to(Endpoint::Tcp(address.into(), dialer.clone()));
        }
    }

    /// Makes one call, and never repeats it: the peer may have carried out one that failed.
    pub(crate) fn call<T, F>(&self, deadline: Duration, call: impl FnOnce(Link) -> F) -> Result<T>
    where
        F: Future<Output = Result<tonic::Response<T>, Status>>,
    {
        self.call_unless(deadline, |_| false, call)
    }

    /// The same, but `is_too_slow` is asked now and then, with the time waited so far.
    pub(super) fn call_unless<T, F>(
        &self,
        deadline: Duration,
        is_too_slow: impl Fn(Duration) -> bool,
        call: impl FnOnce(Link) -> F,
    ) -> Result<T>
    where
        F: Future<Output = Result<tonic::Response<T>, Status>>,
    {
        let connection = self.connection();
        let unreachable = |cause: &dyn fmt::Display| {
            let message = format!("cannot reach {} at {}: {cause}", self.peer, connection.endpoint);
            Error::new(Fault::Unreachable, message)
        };
        let give_up = |waited| match waited >= deadline {
            true => Some(format!("a call took over {deadline:?}")),
            false => is_too_slow(waited).then(|| "it is far slower than the others".into()),
        };
        if let Some(cause) = give_up(Duration::ZERO) {
            return Err(unreachable(&cause));
        }
        let exchange = async {
            let open = connection.open.get_or_init(|| self.open(&connection)).await;
            let sender = open.as_ref().map_err(|cause| unreachable(cause))?.sender.clone();
            let reply = call(Link { sender, headers: self.headers.clone() }).await;
            reply.map(tonic::Response::into_inner).map_err(|status| {
                wire::error_in(&status).unwrap_or_else(|| unreachable(&root_cause(&status)))
            })
        };
        RUNTIME.as_ref().map_err(|cause| unreachable(cause))?.block_on(async {
            tokio::select! {
                biased;
                outcome = exchange => outcome,
                cause = self.watch(&connection, give_up) => Err(unreachable(&cause)),
            }
        })
    }

    fn connection(&self) -> Arc<Connection> {
        let mut current = self.current.lock();
        let has_failed =
            |open: &Result<Open, String>| open.as_ref().map_or(true, |o| o.sender.is_closed());
        if current.open.get().is_some_and(has_failed) {
            *current = Connection::to(current.endpoint.clone());
        }
        current.clone()
    }

    /// Returns when the call has to be given up, and says why.
    async fn watch(
        &self,
        connection: &Arc<Connection>,
        give_up: impl Fn(Duration) -> Option<String>,
    ) -> String {
        let signs = || connection.signs_of_life.load(Ordering::Relaxed);
        let (mut seen, mut silent, mut waited) = (signs(), Duration::ZERO, Duration::ZERO);
        while silent < limits::SILENCE {
            if let Some(cause) = give_up(waited) {
                return cause;
            }
            tokio::time::sleep(TICK).await;
            waited += TICK;
            let before = std::mem::replace(&mut seen, signs());
            silent = if seen == before { silent + TICK } else { Duration::ZERO };
        }
        let cause = format!("it has been silent for {:?}", limits::SILENCE);
        let mut current = self.current.lock();
        if Arc::ptr_eq(&current, connection) {
            *current = Connection::to(current.endpoint.clone());
        }
        // The other calls on this connection need not each wait their own turn.
        if let Some(Ok(open)) = connection.open.get() {
            open.driver.abort();
        }
        cause
    }

    async fn open(&self, connection: &Connection) -> Result<Open, String> {
        let signs = &connection.signs_of_life;
        let opened = async {
            let (stream, dialer) = match &connection.endpoint {
                Endpoint::Unix(path) => {
                    return self.handshake(Watched::new(socket::connect(path).await?, signs)).await;
                }
                Endpoint::Tcp(address, dialer) => (TcpStream::connect(address).await?, dialer),
            };
            stream.set_nodelay(true)?;
            keep_queue_short(&stream)?;
            let stream = Watched::new(stream, signs);
            match dialer {
                Some(Dialer { connector, name }) => {
                    self.handshake(connector.connect(name.clone(), stream).await?).await
                }
                None => self.handshake(stream).await,
            }
        };
        opened.await.map_err(|cause| root_cause(&cause))
    }

    async fn handshake(
        &self,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    ) -> io::Result<Open> {
        let (sender, driver) = http2::Builder::new(TokioExecutor::new())
            .timer(TokioTimer::new())
            .initial_stream_window_size(limits::STREAM_WINDOW_BYTES)
            .initial_connection_window_size(limits::CONNECTION_WINDOW_BYTES)
            .max_frame_size(limits::FRAME_BYTES)
            .max_header_list_size(limits::MAX_HEADER_BYTES)
            .keep_alive_interval(self.ping_after)
            // The answer to a ping can queue behind payload, so `watch` is the judge.
            .keep_alive_timeout(limits::BATCH)
            .handshake(TokioIo::new(stream))
            .await
            .map_err(io::Error::other)?;
        Ok(Open { sender, driver: tokio::spawn(driver).abort_handle() })
    }
}

/// The innermost error is the one that says what happened.
fn root_cause(mut error: &(dyn std::error::Error + 'static)) -> String {
    while let Some(source) = error.source() {
        error = source;
    }
    error.downcast_ref::<Status>().map_or_else(|| error.to_string(), |s| s.message().into())
}

/// What a generated client sends one call through.
pub(crate) struct Link {
    sender: http2::SendRequest<Body>,
    headers: Arc<HeaderMap>,
}

impl Service<Request<Body>> for Link {
    type Response = Response<Incoming>;
    type Error = hyper::Error;
    type Future = BoxFuture<Self::Response, Self::Error>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<hyper::Result<()>> {
        self.sender.poll_ready(context)
    }

    fn call(&mut self, mut request: Request<Body>) -> Self::Future {
        // HTTP/2 wants a scheme and an authority, which no gRPC server looks at.
        let uri = Uri::builder().scheme("http").authority("rackfs");
        *request.uri_mut() = uri.path_and_query(request.uri().path()).build().unwrap_or_default();
        request.headers_mut().extend(HeaderMap::clone(&self.headers));
        Box::pin(self.sender.send_request(request))
    }
}
