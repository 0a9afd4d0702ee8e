//! The `[repair]` and `[metrics]` sections of `rackfs.toml`.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::num::{NonZeroU16, NonZeroU64};
use std::str::FromStr;

use serde::de::Error as _;
use serde::{Deserialize, Deserializer};

use super::units::Quantity;
use super::{Config, Duration, Size};
use crate::repair::{Options, Rate};

const MAX_WORKERS: usize = 16;
/// Anything slower is a number whose unit was forgotten.
const MIN_RATE: u64 = 1000;

#[derive(Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct RepairSection {
    rate: Option<Limit>,
    scrub_rate: Option<Limit>,
    scrub_interval: Option<Interval>,
    grace: Option<Duration>,
    #[serde(default, deserialize_with = "workers")]
    workers: Option<usize>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct MetricsSection {
    port: Option<NonZeroU16>,
    address: Option<IpAddr>,
}

/// A rate as people write it: a size for each second, or `unlimited`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Limit(pub(crate) Rate);

#[derive(Debug)]
struct Interval(Option<std::time::Duration>);

impl Config {
    pub(crate) fn repair_options(&self) -> Options {
        let (section, default) = (&self.repair, Options::default());
        let endpoint = |metrics: &MetricsSection| {
            let address = metrics.address.unwrap_or(Ipv4Addr::LOCALHOST.into());
            Some(SocketAddr::new(address, metrics.port?.get()))
        };
        Options {
            rate: section.rate.map_or(default.rate, |limit| limit.0),
            scrub_rate: section.scrub_rate.map_or(default.scrub_rate, |limit| limit.0),
            scrub_interval: section.scrub_interval.as_ref().map_or(default.scrub_interval, |i| i.0),
            grace: section.grace.as_ref().map_or(default.grace, |grace| grace.0),
            workers: section.workers.unwrap_or(default.workers),
            metrics: self.metrics.as_ref().and_then(endpoint),
            ..default
        }
    }
}

impl FromStr for Limit {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.trim().eq_ignore_ascii_case("unlimited") {
            return Ok(Self(Rate::Unlimited));
        }
        // To some, 0 means "stop" and to others "no limit", so it means neither.
        let bytes = NonZeroU64::new(text.parse::<Size>()?.0).filter(|rate| rate.get() >= MIN_RATE);
        bytes.map(|bytes| Self(Rate::BytesPerSecond(bytes))).ok_or_else(|| {
            format!("{text:?} is under 1 kB a second; write it like 50M, or \"unlimited\"")
        })
    }
}

impl FromStr for Interval {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.trim().eq_ignore_ascii_case("never") {
            return Ok(Self(None));
        }
        // A bare number would be seconds, where days were surely meant.
        let has_unit = text.contains(char::is_alphabetic);
        match text.parse::<Duration>()?.0 {
            interval if has_unit && interval.as_secs() > 0 => Ok(Self(Some(interval))),
            _ => Err(format!("{text:?} is no interval; write it like 30d, or \"never\"")),
        }
    }
}

impl<'de> Deserialize<'de> for Limit {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_any(Quantity(std::marker::PhantomData))
    }
}

impl<'de> Deserialize<'de> for Interval {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_any(Quantity(std::marker::PhantomData))
    }
}

fn workers<'de, D: Deserializer<'de>>(from: D) -> Result<Option<usize>, D::Error> {
    let workers = usize::deserialize(from).ok().filter(|count| (1..=MAX_WORKERS).contains(count));
    workers.map(Some).ok_or_else(|| D::Error::custom(format!("use 1 to {MAX_WORKERS} workers")))
}

#[cfg(test)]
mod tests {
    use super::super::config;
    use super::*;
    use crate::code::Layout;
    use crate::store::VolumeId;

    fn options(sections: &str) -> Result<Options, String> {
        let layout = Layout::default();
        let paths: Vec<_> = (0..12).map(|node| config::default_path(&layout, node)).collect();
        let text = config::render(VolumeId([1; 16]), &layout, &paths) + sections;
        let explain = |mistake: config::Mistake| mistake.in_file("v".as_ref(), &text).to_string();
        Config::parse(&text).map(|config| config.repair_options()).map_err(explain)
    }

    #[test]
    fn the_sections_are_optional_and_metrics_stay_on_loopback_unless_told_otherwise() {
        assert_eq!(options(""), Ok(Options::default()));
        assert_eq!(options("[repair]\n[metrics]\n"), Ok(Options::default()));
        let endpoint = |text| options(text).unwrap().metrics.unwrap().to_string();
        assert_eq!(endpoint("[metrics]\nport = 9184"), "127.0.0.1:9184");
        assert_eq!(endpoint("[metrics]\nport = 9184\naddress = '::'"), "[::]:9184");
        let set = "[repair]\nrate = '50 MB/s'\nscrub_interval = 'Never'\ngrace = 90\nworkers = 2";
        let Options { rate, scrub_interval, grace, workers, .. } = options(set).unwrap();
        assert_eq!((rate.bytes_per_second(), scrub_interval), (Some(50_000_000), None));
        assert_eq!((grace.as_secs(), workers), (90, 2));
    }

    #[test]
    fn a_value_that_could_mean_two_things_is_refused_with_its_line() {
        for line in ["rate = 0", "rate = 50", "scrub_interval = 30", "workers = 0", "rat = '5M'"] {
            let message = options(&format!("[repair]\n{line}\n")).unwrap_err();
            assert!(message.contains(&format!("(`{line}`)")), "{message}");
        }
    }
}
