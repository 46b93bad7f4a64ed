//! What is known about each kind of router. The facts are in `platforms/`, with a profile for each kind.

use std::sync::LazyLock;
use std::time::Duration;

use globset::{Glob, GlobSet};
use serde::de::Error;
use serde::{Deserialize, Deserializer};

use crate::base::time::Centiseconds;

static GENERIC: LazyLock<Platform> = LazyLock::new(|| Platform { name: "generic".into(), ..Platform::default() });
static PROFILES: LazyLock<Vec<Platform>> = LazyLock::new(|| {
    let texts = include!(concat!(env!("OUT_DIR"), "/platforms.rs"));
    texts.map(|text| toml::from_str(text).expect("a test reads every built-in profile")).into()
});

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct Platform {
    pub name: String,
    pub title: String,
    /// The modules by which a router of this platform is known.
    #[serde(deserialize_with = "globs")]
    modules: GlobSet,
    #[serde(deserialize_with = "duration")]
    pub min_period: Option<Duration>,
    pub max_paths: Option<usize>,
    pub max_streams: Option<usize>,
    pub gnmi: Gnmi,
    pub yang_push: YangPush,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct Gnmi {
    /// The encodings that work, the best first. Without any, Capabilities decides.
    pub encodings: Vec<GnmiEncoding>,
    /// The origin of OpenConfig's paths, as the setting `origin` gives one.
    pub openconfig_origin: Option<String>,
    pub native_origin: Option<String>,
    pub wildcard_keys: Option<bool>,
    /// Whether a second Subscribe on a connection ends the first.
    pub connection_per_stream: bool,
    /// Whether a notification that is `atomic` may lack leaves under its prefix that still exist.
    pub partial_atomic: bool,
    /// Whether a sensor may send its data under another path than its own.
    pub displaced_sensors: bool,
    /// The id of a registered extension that only this platform sends.
    pub extension: Option<u64>,
    /// The field of that extension which holds the path of the sensor.
    pub sensor_field: Option<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum GnmiEncoding {
    Proto,
    JsonIetf,
    Json,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct YangPush {
    /// Whether the value of a `replace` may lack nodes under its target that still exist.
    pub partial_replace: bool,
}

fn globs<'de, D: Deserializer<'de>>(deserializer: D) -> Result<GlobSet, D::Error> {
    let globs = Vec::<String>::deserialize(deserializer)?.iter().map(|text| Glob::new(text)).collect();
    Result::<Vec<_>, _>::and_then(globs, GlobSet::new).map_err(D::Error::custom)
}

fn duration<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Duration>, D::Error> {
    let period: Centiseconds = String::deserialize(deserializer)?.parse().map_err(D::Error::custom)?;
    Ok(Some(period.duration()))
}

impl PartialEq for Platform {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl Platform {
    /// Returns the platform of a router that follows the standards.
    pub fn generic() -> &'static Self {
        &GENERIC
    }

    pub fn all() -> impl Iterator<Item = &'static Self> {
        PROFILES.iter().chain([Self::generic()])
    }

    /// Returns the platform that `modules` are of, unless they are of none, or as many are of another.
    pub fn with_modules<'a>(modules: impl Iterator<Item = &'a str>) -> Option<&'static Self> {
        let mut counts: Vec<_> = PROFILES.iter().map(|platform| (0, platform)).collect();
        for module in modules {
            for (count, platform) in &mut counts {
                *count += usize::from(platform.modules.is_match(module));
            }
        }
        counts.sort_by_key(|(count, _)| *count);
        if let [.., (second, _), (first, platform)] = counts[..] { (first > second).then_some(platform) } else { None }
    }

    pub fn with_extension(id: u64) -> Option<&'static Self> {
        PROFILES.iter().find(|platform| platform.gnmi.extension == Some(id))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_platform_is_known_by_its_own_modules() {
        let detected = |modules: &[&str]| Platform::with_modules(modules.iter().copied()).map(|found| &*found.name);
        let known = [
            ("eos", "arista-intf-augments"),
            ("ios-xe", "Cisco-IOS-XE-interfaces-oper"),
            ("ios-xr", "Cisco-IOS-XR-infra-statsd-oper"),
            ("junos", "junos-state-interfaces"),
            ("nx-os", "Cisco-NX-OS-device"),
            ("sonic", "sonic-port"),
            ("sr-linux", "srl_nokia-interfaces"),
            ("sr-os", "nokia-state"),
            ("vrp", "huawei-ifm"),
        ];
        for (name, module) in known {
            assert_eq!(detected(&["openconfig-interfaces", module]), Some(name));
        }
        assert_eq!([detected(&["openconfig-interfaces"]), detected(&["huawei-ifm", "sonic-port"])], [None, None]);
    }
}
