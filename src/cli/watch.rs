//! The `watch` command: holds a dynamic subscription for as long as it runs, and prints the notifications.

use std::time::Duration;

use super::client::{Client, Connection};
use super::notifications::{Format, Printer};
use super::{Failure, Outcome, stop_request, warn_of};
use crate::base::time::{Centiseconds, parse_duration};
use crate::wire::Assembly;
use crate::wire::proto::establish_subscription_request::Trigger;
use crate::wire::proto::establish_subscription_response::Message;
use crate::wire::proto::filter::Kind;
use crate::wire::proto::{self, EstablishSubscriptionRequest};

#[derive(clap::Args)]
pub(super) struct Options {
    /// A tag query, such as "ietf:loss"
    #[arg(required_unless_present = "xpath")]
    query: Option<String>,
    /// An XPath in place of the query
    #[arg(long, conflicts_with = "query")]
    xpath: Option<String>,
    #[arg(long, default_value = "1s", value_name = "DURATION")]
    /// The time between updates
    period: Centiseconds,
    /// Print all once, and then each change
    #[arg(long, conflicts_with = "period")]
    on_change: bool,
    /// The least time between two reports of changes
    #[arg(long, requires = "on_change", value_name = "DURATION")]
    dampening: Option<Centiseconds>,
    /// The devices to watch [default: the default device]
    #[arg(long, value_name = "GLOB")]
    device: Vec<String>,
    /// Stop after this long
    #[arg(long = "for", value_name = "DURATION", value_parser = parse_duration)]
    limit: Option<Duration>,
    #[arg(long, value_enum, default_value_t)]
    format: Format,
    #[command(flatten)]
    connection: Connection,
}

pub(super) async fn run(options: Options) -> Outcome {
    let trigger = if options.on_change {
        Trigger::OnChange(proto::OnChange {
            dampening_period: options.dampening.unwrap_or_default().0,
            ..Default::default()
        })
    } else {
        Trigger::Periodic(proto::Periodic { period: options.period.0, ..Default::default() })
    };
    let kind = options.query.map(Kind::TagQuery).or(options.xpath.map(Kind::Xpath));
    let filter = Some(proto::Filter { kind, ..Default::default() });
    let request =
        EstablishSubscriptionRequest { filter, devices: options.device, trigger: Some(trigger), ..Default::default() };
    let client = options.connection.open().await?;
    let stop = stop_request(options.limit)?;
    tokio::select! {
        outcome = watch(&client, request, options.format) => outcome,
        () = stop => Ok(()),
    }
}

async fn watch(client: &Client, request: EstablishSubscriptionRequest, format: Format) -> Outcome {
    let mut hints = proto::CompileFilterResponse::default();
    if format == Format::Table {
        let (filter, devices) = (request.filter.clone(), request.devices.clone());
        let request = proto::CompileFilterRequest { filter, devices, ..Default::default() };
        hints = client.call(request, async |broker, request| broker.compile_filter(request).await).await?;
    }
    let mut responses =
        client.call(request, async |broker, request| broker.establish_subscription(request).await).await?;
    let (printer, mut assembly) = (Printer::new(format), Assembly::default());
    while let Some(response) = responses.message().await.map_err(|status| client.failure(&status))? {
        match response.message {
            Some(Message::Established(established)) => {
                warn_of(&established.warnings);
                printer.expect(established.id, &hints.key_paths, &hints.counter_paths);
            }
            Some(Message::Notification(piece)) => {
                if let Some(payload) = assembly.add(&piece).map_err(Failure::Runtime)? {
                    printer.print(piece.subscription_id, payload).await?;
                }
            }
            None => {}
        }
    }
    Err(Failure::Runtime("the broker ended the subscription".into()))
}
