//! Sends line protocol to InfluxDB's write API, of version 1 or 2.

use super::batching::{Answer, Batched};
use super::http::{self, Api, HttpStore, Reply};
use super::series::{self, GNMIC_KEYS, SeriesEncoder, SeriesFormat};
use super::settings::{LOGIN, SettingError, Settings, TOKEN, URL};
use super::{Kind, Protocol, Support};
use crate::broker::Export;
use crate::encode::{Occasion, Parts, Rows, halve, influxdb};
use crate::metric::{Labelling, NameStyle};

pub(super) const PROTOCOL: Protocol = Protocol {
    name: "influxdb",
    places: &[URL],
    keys: &[&[("unsigned", Kind::Flag)], http::KEYS, LOGIN, TOKEN, series::KEYS, GNMIC_KEYS],
    supports: Support::DatastoreOnly,
    build,
};

const API: Api = Api {
    content_type: "text/plain; charset=utf-8",
    headers: &[],
    compressions: &["gzip", "none"],
    token_scheme: "Token",
    judge,
    halve: halve::lines,
};

/// What InfluxDB says of a URL without a database or an organisation.
const MISSING_PARAMETERS: [&str; 2] = ["database is required", "provide either orgID or org"];

fn build(settings: &Settings<'_>) -> Result<Export, SettingError> {
    let store = HttpStore::new(settings, &API)?;
    if store.url.parameters("precision").any(|unit| !["n", "ns"].contains(&unit)) {
        return Err(SettingError::new("url", "times are in nanoseconds, so leave out precision"));
    }
    let has_unsigned = settings.text("unsigned").map_or(store.url.path.contains("/api/v2/"), |flag| flag == "true");
    Ok(settings.export(SeriesFormat::new(settings, Lines { has_unsigned })?, Batched::new(store)))
}

/// Writing a point again changes nothing, so a batch is kept whenever a later try could succeed.
fn judge(reply: &Reply<'_>) -> Answer {
    match reply.status.as_u16() {
        200..300 => Answer::Accepted,
        413 => Answer::TooLarge(reply.reason()),
        400 | 422 if reply.says("partial write") => Answer::AcceptedInPart(reply.reason()),
        // The URL is at fault, and would cost every batch.
        400 if MISSING_PARAMETERS.iter().any(|words| reply.says(words)) => reply.later(reply.reason()),
        400 | 422 => Answer::Invalid(reply.reason()),
        _ => reply.later(reply.reason()),
    }
}

struct Lines {
    has_unsigned: bool,
}

impl SeriesEncoder for Lines {
    const STYLE: NameStyle = NameStyle::Typed;

    fn encode(&self, rows: &Rows<'_>, labelling: Labelling<'_>, occasion: Occasion) -> Parts {
        influxdb::lines(rows, labelling, occasion.time, self.has_unsigned)
    }
}
