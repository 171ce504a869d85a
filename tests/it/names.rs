//! Resolving an upstream's name.

use crate::harness::*;

/// Sends a request to an upstream whose host is `name`, and returns the response body. The server
/// at 127.0.0.3 answers `dns`, and the server at 127.0.0.1 answers `local`.
fn reached(name: &str, servers: &[&Dns]) -> String {
    let port = free_address().port();
    let _upstreams = [(1, "local"), (3, "dns")].map(|(last, text)| {
        Upstream::at(([127, 0, 0, last], port).into(), move |_, wire| wire.reply(200, &[], text))
    });
    let servers: Vec<_> = servers.iter().map(|dns| dns.address.to_string()).collect();
    let resolvers =
        if servers.is_empty() { String::new() } else { format!("resolvers: {servers:?}\n") };
    let (keyward, auth) =
        Keyward::with_token(&(resolvers + &route(&format!("http://{name}:{port}"), "")));
    keyward.send("GET /extapi", &[&auth]).text()
}

const THERE: &[[u8; 4]] = &[[127, 0, 0, 3]];

fn with_code(mut answer: Vec<u8>, code: u8) -> Option<Vec<u8>> {
    answer[3] = 0x80 | code;
    Some(answer)
}

fn is_for_ipv6(answer: &[u8]) -> bool {
    answer.ends_with(&[0, 28, 0, 1])
}

#[test]
fn the_hosts_file_comes_first_and_alone() {
    let dns = Dns::start(THERE);
    assert_eq!(reached("localhost", &[&dns]), "local");
    assert_eq!(reached("localhost", &[]), "local");
    assert_eq!(reached("my_api.localhost", &[]), "local");
}

#[test]
fn a_name_may_hold_an_underscore() {
    assert_eq!(reached("my_api", &[&Dns::start(THERE)]), "dns");
}

#[test]
fn servers_are_asked_in_order() {
    let slow = Dns::editing(THERE, |answer| {
        lag(100);
        Some(answer)
    });
    let denies = Dns::editing(&[], |answer| with_code(answer, 3));
    let silent = Dns::editing(THERE, |_| None);
    assert_eq!(reached("api.test", &[&slow, &denies]), "dns");
    assert_has(&reached("api.test", &[&denies, &slow]), "upstream_unresolved");
    assert_eq!(reached("api.test", &[&Dns::start(&[]), &silent, &slow]), "dns");
}

#[test]
fn one_family_failing_does_not_harm_the_other() {
    let fails = Dns::editing(THERE, |answer| {
        let code = if is_for_ipv6(&answer) { 2 } else { 0 };
        with_code(answer, code)
    });
    let silent = Dns::editing(THERE, |answer| Some(answer).filter(|answer| !is_for_ipv6(answer)));
    assert_eq!(reached("api.test", &[&fails]), "dns");
    assert_eq!(reached("api.test", &[&silent]), "dns");
}

#[test]
fn the_last_good_addresses_stay_when_only_their_family_fails() {
    let dns = Dns::editing(&[[127, 0, 0, 1]], |answer| match is_for_ipv6(&answer) {
        true => with_code(answer, 0),
        false => Some(answer),
    });
    let upstream = Upstream::ok();
    let url = upstream.url().replace("127.0.0.1", "api.test");
    let (keyward, auth) =
        Keyward::with_token(&format!("resolvers: {}\n{}", dns.address, route(&url, "")));
    assert_eq!(keyward.status(&auth), 200);
    dns.set(&[]);
    pause(1200);
    assert_eq!([keyward.status(&auth), keyward.status(&auth)], [200, 200]);
}
