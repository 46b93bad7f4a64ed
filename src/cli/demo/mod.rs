//! The `demo` command: a broker and a collector in one process, with real gRPC between them.

mod fleet;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::notifications::Format;
use super::{Failure, Outcome, collect, print, remark, stop_request, warn_of};
use crate::base::limits::Limits;
use crate::base::supervise::VitalTasks;
use crate::base::time::{Centiseconds, parse_duration};
use crate::daemon::{self, SettingsFile};
use crate::encode::Encoding;
use crate::fleet::Strictness;
use crate::net::Listener;
use crate::running::ConfiguredSubscription;
use crate::selection::Filter;
use crate::subscription::{Target, Terms, Trigger};

const SETTINGS: &str = r#"device = [{ name = "host", source = "host" }]"#;
/// A state folder that does not exist, so that no stored tag change shows in the demo.
const NO_FOLDER: &str = "/nonexistent";
const USUAL_LIMIT: Duration = Duration::from_secs(5);
const PERIOD: Centiseconds = Centiseconds(100);

#[derive(clap::Args)]
pub(super) struct Options {
    /// The tag query to subscribe to
    #[arg(default_value = "ietf:counter")]
    query: String,
    /// Stop after this long [default: 5s, or with --fleet at Ctrl-C]
    #[arg(long = "for", value_name = "DURATION", value_parser = parse_duration)]
    limit: Option<Duration>,
    /// Serve the web page for a dozen simulated routers instead
    #[arg(long, conflicts_with = "query")]
    fleet: bool,
    /// The loopback address of that page, whose host has the other ports too [default: 127.0.0.1:8080, or a free port if that is taken]
    #[arg(long, value_name = "ADDR", requires = "fleet")]
    listen: Option<SocketAddr>,
}

pub(super) async fn run(options: Options) -> Outcome {
    if options.fleet {
        return fleet::run(options.listen, options.limit).await;
    }
    let (limits, vital) = (Arc::<Limits>::default(), VitalTasks::default());
    let settings = SettingsFile::built_in("the demo", SETTINGS, NO_FOLDER.into());
    let mut setup = settings.load(
        (&Default::default(), &Default::default()),
        Strictness::Refuse,
        &limits,
        |warning| warn_of([warning]),
        |error| remark("error", error),
    )?;
    let target = Target::operational(Filter::tags(&options.query, &limits)?, Vec::new());
    let plan = setup.parts.fleet.plan(target.clone(), None, Encoding::Json)?;
    warn_of(&plan.warnings);

    let listen = async { Listener::new("127.0.0.1:0".parse()?, None, "h2")?.bind(&limits).await };
    let incoming = listen.await.map_err(Failure::Runtime)?;
    let xpath = plan.description.xpath.text().replace(" | /", "\n     | /");
    print(&format!("Query  {}\n\nXPath  {xpath}\n\n", options.query))?;
    print(&format!(
        "The broker dials the collector at {} over gRPC, and pushes every {PERIOD}.\n\n",
        incoming.address
    ))?;

    let terms = Terms { trigger: Trigger::Periodic { period: PERIOD, anchor: None }, stop_time: None };
    setup
        .parts
        .receivers
        .push(serde_json::json!({"name": "demo", "address": incoming.address.to_string(), "tls": {"enabled": false}}));
    setup.parts.subscriptions.push(ConfiguredSubscription {
        name: "demo".into(),
        target,
        terms,
        encoding: Encoding::Json,
        receivers: vec!["demo".into()],
    });
    tokio::select! {
        outcome = daemon::serve(setup, None, &vital, stop_request(options.limit.or(Some(USUAL_LIMIT)))?, drop) => Ok(outcome?),
        outcome = collect::collect(incoming, Format::Table) => outcome,
    }
}
