//! Finds out that a server of plain NATS has read all that was published, which it never says by itself.

use std::time::Duration;

use async_nats::{Client, Subscriber};
use bytes::Bytes;
use futures_util::StreamExt;
use tokio::time::timeout;

use crate::base::text::error_chain;

/// How long the first echo may take. A user who may not use inboxes gets none.
const FIRST_TIMEOUT: Duration = Duration::from_secs(1);

/// An inbox that the client sends empty messages to. The server reads a connection in order, so each that comes back
/// confirms all before it.
pub(super) struct Echo {
    inbox: String,
    subscriber: Subscriber,
}

impl Echo {
    /// Returns `None` if the server lets no echo through.
    pub async fn new(client: &Client) -> Option<Self> {
        let inbox = client.new_inbox();
        let mut echo = Self { subscriber: client.subscribe(inbox.clone()).await.ok()?, inbox };
        echo.confirm(client, FIRST_TIMEOUT).await.ok().map(|()| echo)
    }

    pub async fn confirm(&mut self, client: &Client, patience: Duration) -> Result<(), String> {
        client.publish(self.inbox.clone(), Bytes::new()).await.map_err(|error| error_chain(&error))?;
        let echo = timeout(patience, self.subscriber.next()).await.ok().flatten();
        echo.map(drop).ok_or_else(|| format!("the server has not read the messages within {patience:?}"))
    }
}
