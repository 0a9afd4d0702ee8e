//! Sends `tracing` events to standard error, one line each, in the form that suits the reader.

use std::fmt;
use std::io::{self, Write};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use crossbeam_channel::{Sender, bounded};
use tracing::level_filters::LevelFilter;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::time::FormatTime;
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::registry::LookupSpan;
use tracing_subscriber::util::SubscriberInitExt;

const LEVEL_VARIABLE: &str = "RACKFS_LOG";
const MAX_WAITING_LINES: usize = 1024;
const LINE_WAIT: Duration = Duration::from_secs(1);

static SHOWS_TIME: AtomicBool = AtomicBool::new(false);

pub(super) fn init() {
    let asked = std::env::var(LEVEL_VARIABLE).ok().filter(|level| !level.is_empty());
    let parsed = asked.as_deref().map(str::parse::<LevelFilter>);
    let level = parsed.clone().and_then(Result::ok).unwrap_or(LevelFilter::INFO);
    // What libraries warn of is either handled or comes back as an error of ours.
    let others = if level == LevelFilter::TRACE { level } else { LevelFilter::OFF };
    let targets = Targets::new().with_target("rackfs", level).with_default(others);
    let lines = tracing_subscriber::fmt::layer()
        .with_ansi(false)
        .log_internal_errors(false)
        .with_writer(|| Output)
        .event_format(Line { is_journal: is_journal() });
    // A program that embeds the command may have its own subscriber, which then stays.
    let _ = tracing_subscriber::registry().with(lines).with(targets).try_init();
    if let Some(Err(_)) = parsed {
        tracing::warn!("{LEVEL_VARIABLE} must be off, error, warn, info, debug or trace");
    }
}

/// Puts the time on each line from now on, for a process that runs unattended.
pub(super) fn show_time() {
    SHOWS_TIME.store(true, Ordering::Relaxed);
}

/// Standard error. The log of a process that runs unattended may be on a disk that hangs, so its
/// lines are written by a thread of their own, and are dropped if too many are waiting.
struct Output;

/// A line, and what is dropped when it has been written.
type Waiting = (Vec<u8>, Sender<()>);

impl Write for Output {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        static IS_STUCK: AtomicBool = AtomicBool::new(false);
        static LINES: LazyLock<Option<Sender<Waiting>>> = LazyLock::new(|| {
            let (lines, queue) = bounded::<Waiting>(MAX_WAITING_LINES);
            let write = move || {
                for (line, _written) in &queue {
                    let _ = io::stderr().write_all(&line);
                    IS_STUCK.fetch_and(!queue.is_empty(), Ordering::Relaxed);
                }
            };
            std::thread::Builder::new().name("log".into()).spawn(write).ok().map(|_| lines)
        });
        let Some(lines) = SHOWS_TIME.load(Ordering::Relaxed).then(|| LINES.as_ref()).flatten()
        else {
            return super::progress::AboveBar.write(line);
        };
        let (written, done) = bounded(0);
        if lines.try_send((line.to_vec(), written)).is_ok()
            && !IS_STUCK.load(Ordering::Relaxed)
            && done.recv_timeout(LINE_WAIT).is_err_and(|error| error.is_timeout())
        {
            IS_STUCK.store(true, Ordering::Relaxed);
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// systemd names the journal's stream by device and inode, since children may redirect theirs.
fn is_journal() -> bool {
    let stream = rustix::fs::fstat(std::io::stderr()).map(|s| format!("{}:{}", s.st_dev, s.st_ino));
    stream.is_ok_and(|stream| std::env::var("JOURNAL_STREAM") == Ok(stream))
}

struct Line {
    is_journal: bool,
}

impl<S, N> FormatEvent<S, N> for Line
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(
        &self,
        context: &FmtContext<'_, S, N>,
        mut line: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        let (priority, word) = match *event.metadata().level() {
            Level::ERROR => (3, "error: "),
            Level::WARN => (4, "warning: "),
            Level::INFO => (6, ""),
            _ => (7, "debug: "),
        };
        if self.is_journal {
            write!(line, "<{priority}>")?;
        } else if SHOWS_TIME.load(Ordering::Relaxed) {
            tracing_subscriber::fmt::time::SystemTime.format_time(&mut line)?;
            write!(line, " {word}")?;
        } else {
            write!(line, "rackfs: {word}")?;
        }
        context.format_fields(line.by_ref(), event)?;
        writeln!(line)
    }
}
