//! Checks the inferred tags of whole vendor releases against the model-labelled rows in `tests/fixtures`.

use std::process::Command;

use tempfile::TempDir;

use super::*;
use crate::tags::Rules;

const EVERYDAY_LEAVES: &str = include_str!("../../../tests/fixtures/everyday-leaves.tsv");
const BULK_LISTS: &str = include_str!("../../../tests/fixtures/bulk-lists.tsv");
/// The small releases and one large one. `TAGPUSH_ALL_RELEASES` adds the others, which take minutes in a debug build.
const USUAL: [&str; 6] =
    ["eos-4.36.1F", "nx-os-10.6.3", "openconfig", "sonic-mgmt-common", "sr-linux-25.3.1", "ios-xr-26.2.1"];

fn rows(table: &str) -> impl Iterator<Item = [&str; 3]> {
    table.lines().skip(1).map(|line| line.split('\t').collect::<Vec<_>>().try_into().unwrap())
}

fn load(release: &str) -> Model {
    let (archive, unpacked) = (corpus(&format!("releases/{release}.tar.xz")), TempDir::new().unwrap());
    assert!(Command::new("tar").arg("-xf").arg(archive).current_dir(&unpacked).status().unwrap().success());
    Model::load(&set_of(unpacked.path()), Some(&Rules::built_in().into()), &[], &Default::default()).unwrap()
}

#[test]
#[ignore = "needs TAGPUSH_CORPUS"]
fn the_leaves_that_everybody_uses_and_the_bulk_lists_have_their_tags() {
    let mut releases: Vec<_> = rows(EVERYDAY_LEAVES).map(|[release, ..]| release).collect();
    releases.dedup();
    releases.retain(|release| USUAL.contains(release) || std::env::var_os("TAGPUSH_ALL_RELEASES").is_some());
    assert!(releases.len() >= USUAL.len());
    let mut wrong = Vec::new();
    for release in releases {
        let model = load(release);
        let own = |table| rows(table).filter(|row| row[0] == release);
        for [_, path, expected] in own(EVERYDAY_LEAVES) {
            let tags = tags_of(&model, path);
            let tags = tags.split(' ').filter(|tag| !tag.ends_with("bulk")).collect::<Vec<_>>().join(" ");
            wrong.extend((tags != expected).then(|| format!("{release} {path}: {tags}, not {expected}")));
        }
        for [_, path, expected] in own(BULK_LISTS) {
            let is_bulk = tags_of(&model, path).split(' ').any(|tag| tag.ends_with("bulk"));
            wrong.extend((is_bulk != (expected == "yes")).then(|| format!("{release} {path}: bulk is {is_bulk}")));
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}
