//! At the connection limit, idle and stalled connections are evicted. No client address can lock
//! out other addresses.

use crate::harness::*;

fn get(mut wire: Wire, auth: &str) -> (u16, Wire) {
    (wire.send(request("GET /extapi", &[auth], b"")).message().status(), wire)
}

#[test]
fn an_address_that_holds_every_connection_makes_room_for_others() {
    let upstream = Upstream::ok();
    let limits = "limits: {connections: 8, header_timeout: 1h}\n";
    let (keyward, auth) = Keyward::with_token(&(limits.to_owned() + &route(&upstream.url(), "")));
    let upload = format!("PUT /extapi HTTP/1.1\r\nHost: a\r\n{auth}\r\nContent-Length: 9\r\n\r\n1");
    for start in [
        "",
        "GET /extapi HTTP/1.1\r\nHos",
        "GET /extapi HTTP/1.1\r\nHost: a\r\n\r\n",
        "POST /token HTTP/1.1\r\nHost: a\r\nContent-Length: 9\r\n\r\n1",
        "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0",
        // This HTTP/2 client sets its window to zero and sends `GET /`. Keyward can never send the
        // refusal's body.
        "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\x06\x04\0\0\0\0\0\0\x04\0\0\0\0\
         \0\0\x11\x01\x05\0\0\0\x01\x02\x03GET\x06\x04http\x04\x01/\x01\x01a",
        &upload,
    ] {
        eventually("no connection", || keyward.metric("connections") == 0.0);
        let (_, kept) = get(Wire::connect_from(3, keyward.address), &auth);
        let mut flood: Vec<_> = (0..20).map(|_| Wire::connect_from(2, keyward.address)).collect();
        flood.iter_mut().for_each(|wire| _ = wire.send(start));
        lag(if start == upload { 1300 } else { 300 });
        let others: Vec<_> =
            (4..8).map(|own| get(Wire::connect_from(own, keyward.address), &auth)).collect();
        assert!(others.iter().all(|(status, _)| *status == 200), "{start}");
        assert_eq!(get(kept, &auth).0, 200, "{start}");
    }
}

#[test]
fn a_load_balancer_keeps_its_requests_and_gives_way_last() {
    let upstream = Upstream::start(answer_streams);
    let top = "limits: {connections: 6}\ntrusted_proxies: 127.0.0.1\n";
    let (keyward, auth) = Keyward::with_token(&(top.to_owned() + &route(&upstream.url(), "")));
    eventually("no connection", || keyward.metric("connections") == 0.0);
    let mut socket = keyward.open_socket(&auth);
    let mut http2 = Http2::connect(keyward.address, None).unwrap();
    let _events = http2.open("GET /extapi/events", &[&auth], body("")).unwrap();
    let idle: Vec<_> = (0..3).map(|_| get(Wire::connect(keyward.address), &auth).1).collect();
    let mut stranger = Wire::connect_from(2, keyward.address);
    stranger.send("GET /");
    lag(300);

    let mut all = vec![get(Wire::connect(keyward.address), &auth)];
    stranger.message().is_refusal(503, "too_many_connections");
    all.extend(idle.into_iter().map(|wire| get(wire, &auth)));
    assert!(all.iter().all(|(status, _)| *status == 200));
    // Only the load balancer's connections are left, so its oldest idle connection is evicted.
    lag(300);
    assert_eq!(keyward.status(&auth), 200);
    assert!(all[1].1.ends());
    assert_eq!(socket.send("ping").bytes(4).unwrap(), b"ping");
    assert!(!http2.is_closed());
}

#[test]
fn health_checks_get_through_a_full_admin_listener() {
    let keyward = Keyward::start(&format!(
        "limits: {{header_timeout: 1h}}\n{}",
        route("http://127.0.0.1:1", "")
    ));
    let _idle: Vec<_> = (0..600).map(|_| Wire::connect(keyward.admin)).collect();
    for path in ["/healthz", "/readyz", "/metrics"] {
        assert_eq!(send(keyward.admin, &format!("GET {path}"), &[], b"").status(), 200);
    }
}

#[test]
fn room_is_made_when_descriptors_run_out_before_the_limit() {
    let upstream = Upstream::ok();
    let mut keyward = Keyward::prepare(&format!(
        "limits: {{header_timeout: 1h}}\n{}",
        route(&upstream.url(), "")
    ));
    let mut limited = std::process::Command::new("sh");
    limited
        .args(["-c", "ulimit -n 200 && exec \"$0\" run -c \"$1\"", BINARY])
        .arg(keyward.path("keyward.yaml"));
    keyward.launch(limited);
    let auth = keyward.auth(&[]);
    let _flood: Vec<_> = (0..300).map(|_| Wire::connect_from(2, keyward.address)).collect();
    assert_eq!(send(keyward.admin, "GET /healthz", &[], b"").status(), 200);
    eventually("a call", || keyward.status(&auth) == 200);
}
