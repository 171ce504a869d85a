//! Parsers for the simple values in the config file. Each error message tells the operator what to
//! write instead.

use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::time::Duration;

use http::{HeaderName, Method};

use crate::clock::parse_duration;
use crate::message::headers::CasedName;

pub fn flag(text: &str) -> Result<bool, &'static str> {
    match text.to_ascii_lowercase().as_str() {
        "true" | "on" | "yes" => Ok(true),
        "false" | "off" | "no" => Ok(false),
        _ => Err("write true or false"),
    }
}

pub fn number(range: RangeInclusive<u64>) -> impl Fn(&str) -> Result<u64, String> {
    move |text| {
        let number = text.parse().ok().filter(|number| range.contains(number));
        number.ok_or_else(|| {
            format!("write a whole number from {} to {}", range.start(), range.end())
        })
    }
}

/// Returns a parser for one of the keywords in `choices`, in any letter case.
pub fn one_of<T: Copy>(choices: &[(&str, T)]) -> impl Fn(&str) -> Result<T, String> {
    move |text| {
        let names = || choices.iter().map(|(name, _)| *name).collect::<Vec<_>>().join(" or ");
        let chosen = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(text));
        chosen.map(|(_, value)| *value).ok_or_else(|| format!("write {}", names()))
    }
}

/// Returns a parser for a size in bytes, such as `4096` or `32KiB`, that must lie in `range`.
pub fn size(range: RangeInclusive<u64>) -> impl Fn(&str) -> Result<u64, String> {
    move |text| {
        let digits = text.find(|char: char| !char.is_ascii_digit()).unwrap_or(text.len());
        let unit: Option<u64> = match text[digits..].trim().to_ascii_lowercase().as_str() {
            "" | "b" => Some(1),
            "kib" | "k" => Some(1 << 10),
            "mib" | "m" => Some(1 << 20),
            "gib" | "g" => Some(1 << 30),
            "kb" => Some(1000),
            "mb" => Some(1_000_000),
            "gb" => Some(1_000_000_000),
            _ => None,
        };
        let bytes = unit.and_then(|unit| unit.checked_mul(text[..digits].parse().ok()?));
        match bytes {
            Some(bytes) if range.contains(&bytes) => Ok(bytes),
            Some(_) => Err(format!("write a size from {} to {} bytes", range.start(), range.end())),
            None => Err("write a size such as 4096, 32KiB or 10MiB".into()),
        }
    }
}

pub fn at_least_a_second(text: &str) -> Result<Duration, &'static str> {
    Some(parse_duration(text)?).filter(|span| span.as_secs() > 0).ok_or("write a second or more")
}

pub fn address(text: &str) -> Result<SocketAddr, &'static str> {
    let address = text.replacen("localhost:", "127.0.0.1:", 1).parse().ok();
    address
        .filter(|address: &SocketAddr| address.port() != 0)
        .ok_or("write an IP address and a port, such as 127.0.0.1:8080, 0.0.0.0:443 or '[::]:443'")
}

/// Parses the address of a DNS server. The port defaults to 53.
pub fn resolver(text: &str) -> Result<SocketAddr, &'static str> {
    text.parse().map(|ip: IpAddr| SocketAddr::new(ip, 53)).or_else(|_| address(text))
}

pub fn method(text: &str) -> Result<Method, &'static str> {
    let method = text.to_ascii_uppercase().parse().ok();
    method
        .filter(|method| method != Method::TRACE && method != Method::CONNECT && method != "*")
        .ok_or("write one method other than TRACE and CONNECT, such as GET; list several as [GET, POST]")
}

pub fn header_name(text: &str) -> Result<HeaderName, &'static str> {
    CasedName::parse(text).map(|name| name.key)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_size_is_exact_or_refused(
            count: u64,
            shift in 0u32..64,
            unit in 0usize..4,
            space in " ?",
        ) {
            let count = count >> shift;
            let text = format!("{count}{space}{}", ["", "KiB", "MiB", "GiB"][unit]);
            prop_assert_eq!(size(0..=u64::MAX)(&text).ok(), count.checked_mul(1 << (10 * unit)));
        }
    }
}
