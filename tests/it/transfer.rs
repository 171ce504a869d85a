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

    for (from, to) in [(&first, &second), (&second, &third)] {
        let file = from.path("archive");
        assert_eq!(from.json(&["store", "export", file.to_str().unwrap()])["tokens"], 1);
        assert_has(
            &to.run(&["store", "import", file.to_str().unwrap()]).stderr,
            "Imported grants: 1, tokens: 1",
        );
        assert_eq!(to.ok(&["store", "export"]), from.read("archive"));
        assert_eq!([to.status(&kept), to.status(&revoked)], [200, 401]);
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
            (sound.replace("archive\":1", "archive\":2"), "upgrade Keyward"),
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
