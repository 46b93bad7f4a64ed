//! The `tag` command: changes the tags of a running broker.

use super::client::Connection;
use super::{Outcome, warn_of};
use crate::wire::proto::{ChangeTagRequest, change_tag_request};

#[derive(clap::Args)]
pub(super) struct Options {
    action: Action,
    /// A node, such as "/ietf-interfaces:interfaces/interface[name='eth0']"; or the name of a module
    path: String,
    /// Such as "user:customer1"
    tag: String,
    #[command(flatten)]
    connection: Connection,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Action {
    /// Give the tag to the node and all below it
    Add,
    /// Take the tag away from the node and all below it, whatever its origin
    Mask,
    /// Take back a mask, or else an add
    Remove,
}

pub(super) async fn run(Options { action, path, tag, connection }: Options) -> Outcome {
    let action = match action {
        Action::Add => change_tag_request::Action::Add,
        Action::Mask => change_tag_request::Action::Mask,
        Action::Remove => change_tag_request::Action::Remove,
    };
    let request = ChangeTagRequest { action: action.into(), path, tag };
    warn_of(
        connection
            .open()
            .await?
            .call(request, async |broker, request| broker.change_tag(request).await)
            .await?
            .warnings,
    );
    Ok(())
}
