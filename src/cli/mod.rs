//! Parses the command line and runs the command. Data goes to standard output, and logs to standard error.

mod capabilities;
mod client;
mod collect;
mod demo;
mod devices;
mod get;
mod import;
mod manual;
mod metadata;
mod metrics;
mod notifications;
mod plan;
mod record;
mod score;
mod serve;
mod simulate;
mod status;
mod table;
mod tag;
mod tags;
mod watch;

use std::io::{self, IsTerminal, Write};
use std::process::ExitCode;
use std::time::Duration;

use clap::{Parser, Subcommand};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::debug_fn;

use crate::base::progress;
use crate::base::text::printable;
use crate::daemon::DaemonError;
use crate::rpc::RpcError;
use crate::selection::FilterError;
use tracing_subscriber::prelude::*;

/// A YANG-Push telemetry broker: collectors subscribe by tag
#[derive(Parser)]
#[command(version, after_help = "To see it work: tagpush demo --fleet")]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// off, error, warn, info or debug [default: info for serve and collect, else warn]
    #[arg(long, global = true, env = "TAGPUSH_LOG", value_name = "LEVEL", display_order = 100)]
    log: Option<LevelFilter>,
}

#[derive(Subcommand)]
enum Command {
    /// Show this host's interfaces arriving at a collector, or with --fleet simulated routers on the web page
    Demo(demo::Options),
    /// Run a dozen simulated gNMI routers, and print their inventory as CSV
    Simulate(simulate::Options),
    /// Run the broker
    Serve(serve::Options),
    /// Report every problem in a settings file; opens no port
    Check(serve::CheckOptions),
    /// List the nodes that match a tag query, or the XPath that it becomes
    Tags(tags::Options),
    /// List the common metrics, or what answers each of them on a device
    Metrics(metrics::Options),
    /// Show what each router would be asked; subscribes to nothing
    Plan(plan::Options),
    /// Add, mask or remove a tag on a running broker
    Tag(tag::Options),
    /// Show how often each node can be collected, its SNMP object, and what is best fetched whole
    Metadata(metadata::Options),
    /// Score the inferred tags against labelled leaves
    Score(score::Options),
    /// Show a router's platform, encodings and modules, and the common metrics that it can be asked for
    Capabilities(capabilities::Options),
    /// Fetch data once, from a router or a running broker
    Get(get::Options),
    /// Subscribe to a router or a running broker, and print what arrives
    Watch(watch::Options),
    /// Be a dial-out collector, and print what arrives
    Collect(collect::Options),
    /// Show a running broker's devices, subscriptions and receivers
    Status(status::Options),
    /// Save what one router sends, for the source "replay" to play back
    Record(record::Options),
    /// Write settings from those of another collector
    Import(import::Options),
    /// Print the completions for a shell
    Completions(manual::CompletionOptions),
    /// Write the man pages into a folder
    Man(manual::ManOptions),
}

/// Why a command ends early.
#[derive(Debug)]
enum Failure {
    /// The command could not do its work. The exit status is 1.
    Runtime(String),
    /// The call or the settings are wrong. The exit status is 2.
    Usage(String),
    /// The reader closed standard output, as `head` does. The exit status is 0.
    OutputClosed,
}

type Outcome<T = ()> = Result<T, Failure>;

impl From<RpcError> for Failure {
    fn from(rpc_error: RpcError) -> Self {
        Self::Usage(rpc_error.message)
    }
}

impl From<DaemonError> for Failure {
    fn from(error: DaemonError) -> Self {
        match error {
            DaemonError::Settings(message) => Self::Usage(message),
            DaemonError::Runtime(message) => Self::Runtime(message),
        }
    }
}

impl From<FilterError> for Failure {
    fn from(error: FilterError) -> Self {
        Self::Usage(error.to_string())
    }
}

/// Runs the `tagpush` command with the arguments of this process.
pub fn run() -> ExitCode {
    if let Some(exit_code) = crate::schema::run_if_helper() {
        return exit_code;
    }
    let cli = Cli::parse();
    let is_daemon = matches!(cli.command, Command::Serve(_) | Command::Collect(_));
    let level = cli.log.unwrap_or(if is_daemon { LevelFilter::INFO } else { LevelFilter::WARN });
    start_logging(level, cli.log.unwrap_or(LevelFilter::INFO));
    let (message, status) = match execute(cli.command) {
        Ok(()) | Err(Failure::OutputClosed) => return ExitCode::SUCCESS,
        Err(Failure::Runtime(message)) => (message, 1),
        Err(Failure::Usage(message)) => (message, 2),
    };
    remark("error", &message);
    ExitCode::from(status)
}

fn execute(command: Command) -> Outcome {
    let is_large = matches!(&command, Command::Serve(options) if options.has_large_fleet());
    crate::base::heap::limit_heap_count(if is_large { 1 } else { 2 });
    crate::base::heap::keep_freed_buffers();
    crate::net::raise_file_limit();
    let runtime = tokio::runtime::Runtime::new().map_err(|error| Failure::Runtime(format!("cannot start: {error}")))?;
    let outcome = runtime.block_on(async {
        // With a handler, a write beyond the limit of a file's size fails like any other, and does not end the process.
        let _file_size = catch(SignalKind::from_raw(libc::SIGXFSZ))?;
        match command {
            Command::Demo(options) => demo::run(options).await,
            Command::Simulate(options) => simulate::run(options).await,
            Command::Serve(options) => serve::run(options).await,
            Command::Check(options) => serve::check(&options).await,
            Command::Plan(options) => plan::run(options).await,
            Command::Tags(options) => tags::run(options).await,
            Command::Metrics(options) => metrics::run(options).await,
            Command::Tag(options) => tag::run(options).await,
            Command::Metadata(options) => metadata::run(options).await,
            Command::Score(options) => score::run(&options),
            Command::Capabilities(options) => capabilities::run(options).await,
            Command::Get(options) => get::run(options).await,
            Command::Import(options) => import::run(&options),
            Command::Watch(options) => watch::run(options).await,
            Command::Collect(options) => collect::run(options).await,
            Command::Status(options) => status::run(options).await,
            Command::Record(options) => record::run(options).await,
            Command::Completions(options) => manual::completions(&options),
            Command::Man(options) => manual::man(&options),
        }
    });
    runtime.shutdown_timeout(Duration::from_millis(200));
    outcome
}

/// Sends the log to standard error. Only tagpush's own events are logged: a library's may hold a request's passwords.
fn start_logging(level: LevelFilter, progress_level: LevelFilter) {
    let lines = tracing_subscriber::fmt::layer().with_writer(io::stderr).with_ansi(io::stderr().is_terminal());
    // Control characters in fields are escaped, so that an event is always one line.
    let fields = debug_fn(|out, field, value| {
        let value = format!("{value:?}");
        if field.name() != "message" {
            write!(out, "{}=", field.name())?;
        }
        out.write_str(&printable(&value))
    });
    let lines = lines.with_target(false).log_internal_errors(false).fmt_fields(fields.delimited(" "));
    let targets = Targets::new().with_target("tagpush", level).with_target(progress::LOG_TARGET, progress_level);
    let _ = tracing_subscriber::registry().with(lines).with(targets).try_init();
}

/// Writes to standard output, and flushes.
fn print(text: &str) -> Outcome {
    let mut output = io::stdout().lock();
    output.write_all(text.as_bytes()).and_then(|()| output.flush()).map_err(|error| match error.kind() {
        io::ErrorKind::BrokenPipe => Failure::OutputClosed,
        _ => Failure::Runtime(format!("cannot write the output: {error}")),
    })
}

/// Writes `label: message` to standard error, with control characters escaped.
fn remark(label: &str, message: &str) {
    let _ = writeln!(io::stderr(), "{label}: {}", printable(message));
}

fn warn_of(warnings: impl IntoIterator<Item = impl AsRef<str>>) {
    for warning in warnings {
        remark("warning", warning.as_ref());
    }
}

fn catch(kind: SignalKind) -> Outcome<Signal> {
    signal(kind).map_err(|error| Failure::Runtime(format!("cannot catch signals: {error}")))
}

/// Installs handlers for SIGTERM and SIGINT. Returns a future that ends at either signal, or once `limit` has passed.
fn stop_request(limit: Option<Duration>) -> Outcome<impl Future<Output = ()>> {
    let (mut terminate, mut interrupt) = (catch(SignalKind::terminate())?, catch(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
            () = tokio::time::sleep(limit.unwrap_or_default()), if limit.is_some() => {}
        }
    })
}
