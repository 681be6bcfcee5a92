//! Space runs out, on the device or on the server.

use ubidata_tests::{MIB, Server, World, noise, pair, sync};

/// Runs a script in the mount of a device whose state is on a 48 MiB disk. Returns what the desktop then has.
fn on_a_small_disk(script: &str) -> String {
    let server = Server::start(&World::new());
    let (desktop, invite) = (server.device("desktop", &[]), server.invite());
    let start = format!(
        "mkdir disk; mount -t tmpfs -o size=48m none disk; top=$PWD; export M_MEM_STATE=$top/disk/state
        up() {{ m-mem mount $top/laptop --budget 1GB; cd $top/laptop; }}
        down() {{ cd $top; m-mem unmount; }}
        make() {{ head -c $2 /dev/urandom | tee $top/$1.copy > $1; }}
        m-mem join {invite} --name laptop; trap 'down || true' EXIT; up"
    );
    server.world.try_sh_with_own_mounts(&format!("{start}\n{script}\nm-mem sync --timeout 60s")).succeeds();
    sync([&desktop]);
    desktop.sh("for f in *; do cmp $f ../$f.copy; done; ls | paste -sd ' '")
}

#[test]
fn s8_clean_data_is_evicted_then_writes_get_enospc_and_the_queue_still_drains() {
    let arrived = on_a_small_disk(
        "make clean 20M; m-mem sync; m-mem offline
        make unsent 28M
        m-mem ls clean | grep remote
        if head -c 30M /dev/urandom 2> $top/error > toobig; then exit 1; fi
        grep 'No space left' $top/error
        cmp unsent $top/unsent.copy; rm toobig
        down; cat /dev/zero > disk/filler || true
        up; m-mem online",
    );
    assert_eq!(arrived, "clean unsent");
}

#[test]
fn s8_more_than_the_disk_holds_can_be_written_while_connected() {
    assert_eq!(on_a_small_disk("for i in 0 1 2 3 4 5 6 7 8 9; do make f$i 9M; done"), "f0 f1 f2 f3 f4 f5 f6 f7 f8 f9");
}

#[test]
fn s9_a_file_over_the_quota_is_kept_and_shown_while_others_go_on() {
    let (server, desktop, laptop) = pair(&[]);
    server.world.sh("f-mem quota ada 1MiB --data server");
    laptop.run(&["offline"]);
    laptop.write("d/before", "1");
    laptop.write("d/big", noise(1, 3 * MIB));
    laptop.sh("mv d/big d/film; echo 2 > d/after; mv d e; m-mem online");
    laptop.try_run(&["sync", "--timeout", "60s"]).fails(1, &["e/film", "quota"]);
    assert_eq!(laptop.json(&["status"])["stuck"][0]["path"], "e/film");
    sync([&desktop]);
    assert_eq!(desktop.snapshot().paths(), ["e", "e/after", "e/before"]);

    server.world.sh("f-mem quota ada 1GiB --data server");
    sync([&laptop, &desktop]);
    assert!(desktop.shows("e/film", noise(1, 3 * MIB)));
}

#[test]
fn s10_unsent_data_outlasts_every_way_of_freeing_space() {
    let (_server, desktop, mut laptop) = pair(&["--budget", "1MiB"]);
    laptop.run(&["offline"]);
    laptop.write("big", noise(1, 4 * MIB));
    assert_eq!(laptop.try_sh("m-mem evict .").status.code(), Some(1));
    laptop.unmount();
    laptop.mount(&["--budget", "1kB"]);
    assert!(laptop.shows("big", noise(1, 4 * MIB)));
    laptop.run(&["online"]);
    sync([&laptop, &desktop]);
    assert!(desktop.shows("big", noise(1, 4 * MIB)));
}

#[test]
fn s8_a_request_that_could_never_fit_evicts_nothing() {
    let script = "make kept 9M; m-mem pin kept; m-mem sync
        if fallocate -l 1G huge; then exit 1; fi
        rm huge; m-mem offline; cmp kept $top/kept.copy; m-mem online";
    assert_eq!(on_a_small_disk(script), "kept");
}

#[test]
fn s8_a_fetch_that_runs_out_of_space_leaves_nothing_behind() {
    let script = "make film 8M; m-mem sync; m-mem evict film
        head -c $(( $(df -B1 --output=avail . | tail -n 1) - 3000000 )) /dev/zero > $top/disk/filler
        m-mem pin film; if m-mem hoard; then exit 1; fi
        m-mem evict film; make small 1M";
    assert_eq!(on_a_small_disk(script), "film small");
}
