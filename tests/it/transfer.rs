//! `store export` and `store import`.

use crate::harness::*;

#[test]
fn everything_moves_between_the_stores_and_back() {
    let upstream = Upstream::ok();
    let stores = [Store::sqlite(), Store::redis(), Store::sqlite()];
    let [first, second, third] = stores
        .each_ref()
        .map(|store| Keyward::start(&(store.line() + &route(&upstream.url(), ""))));
    let grant = first.grant(&["--uses", "3", "--quota", "3/day", "--max-tokens", "2"]);
    let (revoked, kept) = (first.claim(&grant), first.claim(&grant));
    assert_eq!(
        [first.send("DELETE /token", &[&revoked]).status(), first.status(&kept)],
        [204, 200]
    );

    eventually("the usage", || first.json(&["usage"]) != json!([]));
    for (from, to) in [(&first, &second), (&second, &third)] {
        let file = from.path("archive");
        assert_eq!(from.json(&["store", "export", file.to_str().unwrap()])["tokens"], 1);
        assert_has(
            &to.run(&["store", "import", file.to_str().unwrap()]).stderr,
            "Imported grants: 1, tokens: 1",
        );
        let mut moved = records(&to.ok(&["store", "export"]));
        let last = moved.iter().rposition(|record| record.get("audit").is_some()).unwrap();
        assert_eq!(moved.remove(last)["audit"]["event"], "imported");
        assert_eq!(moved, records(&from.read("archive")));
        assert_eq!([to.status(&kept), to.status(&revoked)], [200, 401]);
        let calls = |node: &Keyward| node.json(&["usage"])[0]["calls"].as_u64();
        eventually("the new usage", || calls(to) > calls(from));
    }
    assert_eq!(
        [third.status(&kept), third.post_to(&grant).status(), third.post_to(&grant).status()],
        [429, 200, 410]
    );
}

#[test]
fn an_import_is_whole_or_changes_nothing() {
    let (upstream, sound) = (Upstream::ok(), include_str!("../fixtures/format-1.jsonl"));
    for store in [Store::sqlite(), Store::redis()] {
        let (keyward, auth) = Keyward::with_token(&(store.line() + &route(&upstream.url(), "")));
        let (before, file) = (keyward.ok(&["store", "export"]), keyward.path("archive"));
        let import = ["store", "import", file.to_str().unwrap(), "--replace"];
        for (content, why) in [
            (sound.replace("\"used\":1", "\"used\":0"), "checksum differs"),
            (sound.lines().take(4).collect::<Vec<_>>().join("\n"), "ends too soon"),
            (sound.replace("archive\":1", "archive\":3"), "upgrade Keyward"),
            (String::new(), "not a Keyward archive"),
        ] {
            keyward.write("archive", content);
            assert_has(&keyward.fails(1, &import), why);
        }
        keyward.write("archive", sound);
        assert_has(&keyward.fails(1, &import[..3]), "--replace");
        assert_eq!(keyward.ok(&["store", "export"]), before);

        keyward.ok(&import);
        assert_eq!(keyward.json(&["grant", "list"])[0]["client"], "Zoë's shop");
        eventually("the old token's end", || keyward.status(&auth) == 401);
    }
}

#[test]
fn an_archive_is_checked_like_new_terms() {
    let keyward = Keyward::prepare(&route("http://127.0.0.1:1", ""));
    let (sound, file) =
        (records(include_str!("../fixtures/format-1.jsonl")), keyward.path("archive"));
    let import = ["store", "import", file.to_str().unwrap()];
    for (index, place, value, why) in [
        (0, "/grant/terms/routes/0", json!("a\u{1b}[2J"), "line 2: route:"),
        (0, "/grant/terms/client", json!("a\u{202e}"), "line 2: client:"),
        (0, "/grant/terms/allow/0", json!("GET /../x"), "line 2: allow:"),
        (0, "/grant/terms/token_ttl", json!(u64::MAX), "line 2: token_ttl:"),
        (0, "/grant/terms/max_tokens", json!(0), "line 2: max_tokens:"),
        (0, "/grant/previous/1", json!(u64::MAX), "after the year 9999"),
        (1, "/grant/id", json!("g_1 2"), "line 3: id:"),
        (2, "/token/expires_at", json!(1u64 << 63), "line 4: token:"),
        (3, "/counter/used", json!(u64::MAX), "line 5: used:"),
        (4, "/audit/from", json!("a\nb"), "line 6: audit:"),
        (3, "", sound[2].clone(), "a token is repeated"),
    ] {
        let mut changed = sound.clone();
        *changed[index].pointer_mut(place).unwrap() = value;
        keyward.write("archive", archive(changed));
        assert_has(&keyward.fails(1, &import), why);
    }
    assert_eq!(keyward.json(&["grant", "list"]), json!([]));
}

#[test]
fn a_new_grants_rules_are_limited_and_an_older_one_past_that_still_moves() {
    let keyward = Keyward::prepare(&route("http://127.0.0.1:1", ""));
    let rule = format!("GET /{}", "a".repeat(100_000));
    let flags = ["--allow", &rule].repeat(3);
    assert_has(&keyward.fails(2, &[&["grant", "create", "a"], &flags[..]].concat()), "256 KiB");

    let mut older = records(include_str!("../fixtures/format-1.jsonl"));
    older[0]["grant"]["terms"]["allow"] = json!(vec![rule; 11]);
    keyward.write("archive", archive(older.clone()));
    keyward.ok(&["store", "import", keyward.path("archive").to_str().unwrap()]);
    assert_eq!(records(&keyward.ok(&["store", "export"]))[..older.len()], older);
}
