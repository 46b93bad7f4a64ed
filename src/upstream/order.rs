//! The order in which paths are asked for when not all of them fit. `yang/request-order.toml` has the ranks.

use std::sync::LazyLock;

use globset::{GlobBuilder, GlobSet, GlobSetBuilder};
use serde::Deserialize;

#[derive(Deserialize)]
struct File {
    rank: Vec<Entry>,
}

#[derive(Deserialize)]
struct Entry {
    paths: Vec<String>,
    #[serde(default)]
    except: Vec<String>,
}

struct Rank {
    paths: GlobSet,
    except: GlobSet,
}

static RANKS: LazyLock<Vec<Rank>> = LazyLock::new(|| read().expect("a test reads the ranks"));

fn read() -> Result<Vec<Rank>, Box<dyn std::error::Error>> {
    let set = |patterns: &[String]| {
        let mut builder = GlobSetBuilder::new();
        for pattern in patterns {
            builder.add(GlobBuilder::new(pattern).case_insensitive(true).build()?);
        }
        builder.build()
    };
    let File { rank } = toml::from_str(include_str!("../../yang/request-order.toml"))?;
    rank.iter().map(|entry| Ok(Rank { paths: set(&entry.paths)?, except: set(&entry.except)? })).collect()
}

/// Returns the rank of the RFC 7951 `path`. A lower one is asked for first.
pub(super) fn rank_of(path: &str) -> usize {
    let path = format!("{path}/");
    RANKS.iter().position(|rank| rank.paths.is_match(&path) && !rank.except.is_match(&path)).unwrap_or(RANKS.len())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn interfaces_come_before_hardware_and_that_before_what_has_no_rank() {
        let [counters, fan, other] = [
            "/openconfig-interfaces:interfaces/interface/state/counters/in-errors",
            "/openconfig-platform:components/component/state/temperature",
            "/m:widgets/widget/drops",
        ]
        .map(rank_of);
        assert!(counters < fan && fan < other && other == RANKS.len());
    }
}
