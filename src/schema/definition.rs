//! What a module's text says about a node beyond its place, its type and its description.

use serde::{Deserialize, Serialize};

use super::{Case, Extension};

/// The units, the type names and the further statements of a node. Many nodes share one.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Definition {
    units: Box<str>,
    types: Box<str>,
    further: Option<Box<FurtherStatements>>,
}

/// The statements that most nodes lack.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) struct FurtherStatements {
    pub default: Option<Box<str>>,
    pub leafref_path: Option<Box<str>>,
    pub extensions: Box<[Extension]>,
    pub cases: Box<[Case]>,
}

impl Definition {
    pub(super) fn new(units: &str, types: &str, further: FurtherStatements) -> Self {
        Self {
            units: units.into(),
            types: types.into(),
            further: (further != FurtherStatements::default()).then(|| further.into()),
        }
    }

    /// Returns this definition with the default and the units that a deviation gives it, where it gives any.
    pub(super) fn deviated(&self, default: Option<Option<Box<str>>>, units: Option<&str>) -> Self {
        let further = self.further.as_deref().cloned().unwrap_or_default();
        let further = FurtherStatements { default: default.unwrap_or(further.default), ..further };
        Self::new(units.unwrap_or(self.units()), self.types(), further)
    }

    pub fn units(&self) -> &str {
        &self.units
    }

    /// Returns the type names, separated by spaces: from the node's typedef down to the built-in type, then a union's
    /// members.
    pub fn types(&self) -> &str {
        &self.types
    }

    pub fn default_value(&self) -> Option<&str> {
        self.further.as_ref()?.default.as_deref()
    }

    /// Returns the `path` of a leafref, as it is written.
    pub fn leafref_path(&self) -> Option<&str> {
        self.further.as_ref()?.leafref_path.as_deref()
    }

    pub fn extensions(&self) -> &[Extension] {
        self.further.as_ref().map_or(&[], |further| &further.extensions)
    }

    /// Returns the cases between the node and its parent, outermost first.
    pub fn cases(&self) -> &[Case] {
        self.further.as_ref().map_or(&[], |further| &further.cases)
    }
}
