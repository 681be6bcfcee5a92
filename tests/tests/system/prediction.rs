//! Hoarding as a traveller meets it. H1 to H5 are the ways in which it is known to go wrong.

use std::io::ErrorKind;

use ubidata_tests::{Device, KIB, MIB, Server, World, noise, pair, sync, wait_for};

/// Ten folders of ten files, 100 KiB each, put there by a program that is filtered.
fn fill(device: &Device) {
    for i in 0..100 {
        let folder = device.world.path(&format!("bulk/d{}", i / 10));
        std::fs::create_dir_all(&folder).unwrap();
        std::fs::write(folder.join(format!("f{}", i % 10)), noise(i, 100 * KIB)).unwrap();
    }
    device.sh("rsync -r ../bulk .");
}

fn why(device: &Device, path: &str) -> String {
    device.sh(&format!("m-mem why {path}"))
}

#[test]
fn h1_a_thumbnailer_downloads_nothing_and_teaches_nothing() {
    let server = Server::start(&World::new());
    let (desktop, (laptop, proxy)) =
        (server.device("desktop", &[]), server.metered_device("laptop", &["--budget", "1kB"]));
    fill(&desktop);
    sync([&desktop, &laptop]);
    proxy.take();
    server.world.sh("cp $(command -v cat) tumblerd");
    for device in [&desktop, &laptop] {
        device.sh("for f in bulk/*/*; do ../tumblerd $f > /dev/null || true; done; m-mem sync");
    }
    assert!(proxy.take().down < 20 * KIB);
    assert!(why(&desktop, "bulk/d3/f3").contains("no rank"));
    assert_eq!(laptop.json(&["status"])["misses"], serde_json::json!([]));
    assert!(laptop.shows("bulk/d0/f0", noise(0, 100 * KIB)));
}

#[test]
fn h2_a_sweep_by_any_name_stays_within_the_budget_and_spares_the_working_set() {
    let (server, desktop, laptop) = pair(&["--budget", "1MiB"]);
    fill(&desktop);
    sync([&desktop, &laptop]);
    laptop.sh("cat bulk/d1/f1; cat bulk/d7/f2; m-mem hoard");
    server.world.sh("cp $(command -v cksum) unheard-of");
    for sweep in ["grep -rc needle . || true", "../unheard-of bulk/*/*"] {
        assert_eq!(laptop.sh(&format!("for i in 1 2 3; do {sweep}; done | wc -l")), "300");
        wait_for("the hoard is within its budget", || laptop.status().hoard_bytes <= MIB);
        assert!(why(&laptop, "bulk/d9/f9").contains("no rank"), "after `{sweep}`");
    }
    laptop.sh("m-mem offline; cat bulk/d1/f1 bulk/d7/f2");
}

#[test]
fn h3_the_start_of_a_huge_file_costs_only_that_range() {
    let server = Server::start(&World::new());
    let (desktop, (laptop, proxy)) =
        (server.device("desktop", &[]), server.metered_device("laptop", &["--budget", "16MiB"]));
    desktop.write("film", noise(1, 48 * MIB));
    sync([&desktop, &laptop]);
    proxy.take();
    laptop.sh("head -c 4096 film > /dev/null; m-mem hoard");
    assert!(proxy.take().down < 2 * MIB);
    assert!(why(&laptop, "film").contains("partly"));
}

#[test]
fn h4_a_miss_is_listed_then_fetched_on_reconnection_and_counts_as_use() {
    let (_server, desktop, mut laptop) = pair(&["--budget", "150KiB"]);
    fill(&desktop);
    sync([&desktop, &laptop]);
    laptop.sh("for i in 1 2 3; do cat bulk/d0/f0; done; m-mem hoard; m-mem offline; grep -r needle . || true");
    assert_eq!(std::fs::read(laptop.path("bulk/d5/f5")).unwrap_err().kind(), ErrorKind::NetworkDown);
    laptop.unmount();
    laptop.remount();
    assert_eq!(laptop.json(&["status"])["misses"], serde_json::json!(["bulk/d5/f5"]));
    assert!(laptop.run(&["status"]).contains("bulk/d5/f5"));
    laptop.run(&["online"]);
    wait_for("it is fetched", || laptop.state_of("bulk/d5/f5") == "hoarded");
    laptop.run(&["hoard"]);
    assert_eq!(laptop.state_of("bulk/d5/f5"), "hoarded");
    assert!(why(&laptop, "bulk/d5/f5").contains("It ranks"));
    assert_eq!(laptop.json(&["status"])["misses"], serde_json::json!([]));
}

#[test]
fn h5_a_git_project_in_use_is_hoarded_whole_and_works_offline() {
    let (server, desktop, laptop) = pair(&["--budget", "2MiB"]);
    let git = "export GIT_{AUTHOR,COMMITTER}_{NAME,EMAIL}=test@example.org";
    server.world.sh(&format!(
        "{git}; git init -q p; cd p; mkdir src target; echo target > .gitignore; head -c 3M /dev/urandom > target/big
        echo 'Signature: 8a477f597d28d172789f06886806bc55' > target/CACHEDIR.TAG
        for i in 1 2 3; do seq $i 9000 > src/$i.c; git add .; git commit -qm $i; done"
    ));
    desktop.sh("rsync -a ../p .");
    fill(&desktop);
    sync([&desktop, &laptop]);
    desktop.sh("echo edit >> p/src/1.c; m-mem sync");
    laptop.sh("m-mem hoard; m-mem offline");
    assert!(why(&laptop, "p/src/2.c").contains("project in /p/"));
    let work =
        format!("{git}; cd p; git status -s; git commit -qam 4; git fsck >&2; git log --format=%s | paste -sd ' '");
    assert_eq!(laptop.sh(&work), " M src/1.c\n4 3 2 1");
    assert_eq!(laptop.state_of("p/target/big"), "remote");
}

#[test]
fn a_new_laptop_hoards_what_the_other_devices_use_on_its_first_day() {
    let (server, desktop, laptop) = pair(&[]);
    fill(&desktop);
    desktop.sh("cat bulk/d2/f2; m-mem sync");
    laptop.sh("m-mem sync; cat bulk/d4/f4; mv bulk/d4 bulk/moved; sed -i '$a more' bulk/moved/f4; m-mem sync");
    let tablet = server.device("tablet", &["--budget", "250KiB"]);
    tablet.sh("m-mem hoard; m-mem offline; cat bulk/d2/f2 bulk/moved/f4");
    assert_eq!(tablet.json(&["status"])["ready_percent"], 100);
}

#[test]
fn new_files_from_another_device_come_while_there_is_room() {
    let (_server, desktop, laptop) = pair(&["--budget", "1MiB"]);
    fill(&desktop);
    sync([&desktop, &laptop]);
    laptop.run(&["hoard"]);
    assert!((900 * KIB..=MIB).contains(&laptop.status().hoard_bytes));
}

#[test]
fn a_dry_run_shows_what_would_come_and_go_and_does_neither() {
    let (_server, desktop, laptop) = pair(&["--budget", "150KiB"]);
    desktop.write("old", noise(1, 100 * KIB));
    sync([&desktop]);
    laptop.run(&["hoard"]);
    desktop.write("big", noise(2, 200 * KIB));
    desktop.write("wanted", noise(3, 120 * KIB));
    desktop.sh("m-mem sync");
    laptop.sh("m-mem sync; m-mem evict wanted; m-mem hoard; m-mem offline; m-mem pin wanted");
    let preview = laptop.sh("m-mem hoard --dry-run | tr -s ' '");
    assert!(preview.starts_with("fetch 120.0 KiB wanted\nevict 100.0 KiB old\n"), "{preview}");
    assert_eq!([laptop.state_of("old"), laptop.state_of("wanted")], ["hoarded", "remote"]);
    assert!(laptop.run(&["status"]).contains("0%: 120.0 KiB still to fetch"));
    for (path, reason) in [("wanted", "pinned"), ("big", "larger than the budget"), ("old", "not chosen")] {
        assert!(why(&laptop, path).contains(reason), "{}", why(&laptop, path));
    }
}

#[test]
fn the_busiest_program_is_shown_and_can_be_filtered() {
    let (server, desktop, _laptop) = pair(&[]);
    fill(&desktop);
    std::fs::write(desktop.state().join("config.toml"), "# mine\n[hoard]\nranker = \"hp\"\n").unwrap();
    server.world.sh("cp $(command -v cat) nosy");
    desktop.sh("for f in bulk/d0/f[0-4]; do ../nosy $f; done > /dev/null");
    let programs = desktop.json(&["programs"]);
    assert_eq!(
        (&programs[0]["program"], &programs[1]["program"], &programs[1]["counted"]),
        (&"rsync".into(), &"nosy".into(), &5.into())
    );
    desktop.sh("m-mem programs --filter nosy; ../nosy bulk/d1/f1 > /dev/null");
    assert!(why(&desktop, "bulk/d1/f1").contains("no rank"));
    assert!(std::fs::read_to_string(desktop.state().join("config.toml")).unwrap().starts_with("# mine\n"));
}

#[test]
fn the_config_is_read_as_people_save_it_and_a_mistake_is_named_with_its_line() {
    let (_server, _desktop, mut laptop) = pair(&[]);
    laptop.unmount();
    let config = laptop.state().join("config.toml");
    for (text, cause) in
        [("[hoard]\r\nranker = 'best'\r\n", "adaptive"), ("\u{feff}[filters]\nprogrms = []\n", "progrms")]
    {
        std::fs::write(&config, text).unwrap();
        laptop.try_run(&["mount", "laptop"]).fails(1, &["config.toml, line 2", cause]);
    }
    let utf16: Vec<u8> =
        "\u{feff}[filters]\r\nprograms = ['cat']\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    std::fs::write(&config, utf16).unwrap();
    laptop.remount();
    laptop.sh("echo x > ../f; rsync ../f f; cat f; m-mem sync");
    assert!(why(&laptop, "f").contains("no rank"));
}
