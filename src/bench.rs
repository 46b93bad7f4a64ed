//! What `benches/` needs of the inside. It is no part of the public API, and may change in any release.

use std::error::Error;

use bytes::Bytes;

use crate::broker::Model;
use crate::encode::{Encoder, Encoding, SizeHint};
use crate::schema::ModuleSet;
use crate::selection::{Filter, Pick};
use crate::store::{Row, bind};

/// Data of ietf-interfaces, and a query for part of it.
pub struct Push {
    encoder: Encoder,
    root: Row,
    pick: Pick,
    size_hints: [SizeHint; 2],
}

impl Push {
    pub fn new(instance_data: &str, query: &str) -> Result<Self, Box<dyn Error>> {
        let model = Model::load(&ModuleSet::with_interfaces(Vec::new()), None, &[])?;
        let (root, _) = bind(&model.schema, &crate::document::parse(instance_data)?);
        let selection = Filter::tags(query)?.compile(&model.schema, &model.tags())?.selection;
        let pick = selection.fixed_pick().ok_or("the query depends on data")?.clone();
        Ok(Self { encoder: Encoder::new(model.schema), root, pick, size_hints: Default::default() })
    }

    pub fn json(&self) -> Bytes {
        self.encoder.contents(Encoding::Json, self.root.children(), &self.pick, &self.size_hints[0])
    }

    pub fn xml(&self) -> Bytes {
        self.encoder.contents(Encoding::Xml, self.root.children(), &self.pick, &self.size_hints[1])
    }
}
