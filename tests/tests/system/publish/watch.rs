//! `watch` publishes what is in use, and retires it again.

use std::fs;

use nix::sys::signal::Signal;
use ubidata_tests::{Device, Server, World, sync, wait_for};

use super::{await_text, copy_of, listed};

/// With these `[watch]` settings, and the files that `script` makes in `docs`, all long unused.
fn desktop_with(settings: &str, script: &str) -> (Server, Device) {
    let server = Server::start(&World::new());
    let mut desktop = Device::new(&server.world, "desktop");
    desktop.join(&server.invite()).succeeds();
    fs::write(desktop.state().join("config.toml"), format!("[watch]\n{settings}")).unwrap();
    desktop.mount(&[]);
    server.world.sh(&format!("mkdir docs; cd docs; {script}; find . -type f -exec touch -d '1 year ago' {{}} +"));
    (server, desktop)
}

/// What the mount shows of `docs`.
fn published(desktop: &Device) -> String {
    let top = copy_of(&desktop.world, "docs");
    desktop.sh(&format!("(find {top} -type f -printf '%P\\n' 2>/dev/null || true) | sort | paste -sd ' '"))
}

#[track_caller]
fn await_published(desktop: &Device, files: &str) {
    wait_for(&format!("just these are published: {files}"), || published(desktop) == files);
}

#[test]
fn files_in_use_are_published_but_not_noise_or_a_sweep() {
    let (server, desktop) =
        desktop_with("", "mkdir -p a/{1..8}; touch a/{1..8}/{1..9}; echo r > read; echo u > unused");
    server.world.sh("echo n > docs/recent");
    assert!(desktop.sh("m-mem watch --dry-run ../docs").ends_with("docs/recent\nWould publish 1 file (2 B)."));
    assert_eq!(published(&desktop), "");
    desktop.sh("m-mem watch ../docs");
    assert_eq!(published(&desktop), "recent");

    server.world.sh("cd docs; cat read; mkdir -p new/deep .cache; echo c > new/deep/x.c; echo o > new/deep/x.o
        echo s > .x.swp; echo c > .cache/c; echo t > saved.tmp; mv saved.tmp saved; ln -s read link");
    await_published(&desktop, "new/deep/x.c read recent saved");
    server.world.sh("grep -r nothing docs/a || true; echo l > docs/last");
    await_published(&desktop, "last new/deep/x.c read recent saved");
    assert!(desktop.run(&["published"]).contains("in use in"));

    server.world.sh("mv docs/new docs/moved; echo m > docs/moved/deep/more");
    await_published(&desktop, "last moved/deep/more moved/deep/x.c read recent saved");
    desktop.sh("m-mem unpublish ../docs/read; echo again >> ../docs/read; m-mem sync");
    assert!(!published(&desktop).contains("read"));
}

#[test]
fn keys_the_mount_and_our_state_are_never_taken() {
    let (server, desktop) = desktop_with("", "mkdir -p .ssh .gnupg app .config/chat");
    desktop.sh("echo in > inside; m-mem watch ..; cd ../docs
        for f in .ssh/config .gnupg/trust app/.env app/.ENV.local app/server.pem .netrc .config/chat/token app/main.py; do echo x > $f; done
        echo '-----BEGIN OPENSSH PRIVATE KEY-----' > app/deploy; ln -s .ssh keys; cat keys/config ../desktop.state/membership.xml");
    await_published(&desktop, "app/main.py");
    sync([&desktop]);
    assert_eq!(desktop.sh("find Published -type f ! -name '*.log' -printf '%f\\n'"), "main.py");
    for (folder, words) in [
        ("docs/.ssh", "keys"),
        ("docs/.config/chat", "hidden"),
        ("server/packs", "own files"),
        ("desktop", "in the mount"),
        ("desktop.state", "state folder"),
        ("none", "not a folder"),
    ] {
        desktop.try_run(&["watch", folder]).fails(1, &[words]);
    }
    assert!(server.world.sh("m-mem --state desktop.state status").contains("private key"));
}

#[test]
fn a_file_ages_out_and_stays_an_ordinary_file_and_our_own_reads_do_not_keep_it() {
    let (server, desktop) = desktop_with("retire_after = '6s'", "echo x > f");
    desktop.sh("m-mem watch ../docs; cat ../docs/f");
    await_published(&desktop, "f");
    wait_for("it is retired", || {
        // Each of these looks at the original.
        sync([&desktop]);
        !desktop.path("Published").exists()
    });
    wait_for("it comes back when it is used", || server.world.sh("cat docs/f") == "x" && published(&desktop) == "f");
    desktop.sh("m-mem unwatch ../docs; test ! -e Published; test -f ../docs/f");
    desktop.try_sh("m-mem unwatch ../docs").fails(1, &["not watched"]);
}

#[test]
fn a_watched_folder_that_is_away_loses_nothing() {
    let (server, desktop) = desktop_with("", "mkdir d; echo x > d/f");
    desktop.sh("touch ../docs/d/f; m-mem watch ../docs");
    server.world.sh("mv docs unplugged; mkdir docs");
    assert_eq!((listed(&desktop, "state"), published(&desktop)), (vec!["away".into()], "d/f".into()));
    server.world.sh("rmdir docs; mv unplugged docs; rm -r docs/d");
    await_published(&desktop, "");
}

#[test]
fn a_disk_inside_a_watched_folder_is_left_out_and_another_in_its_place_deletes_nothing() {
    let said = World::new().try_sh_with_own_mounts(
        r#"export M_MEM_STATE=$PWD/s; mkdir -p docs/usb stick; mount -t tmpfs a docs/usb; mount -t tmpfs b stick
        m-mem mount m >&2; trap "m-mem unmount >&2" EXIT
        mkdir stick/d; echo x > stick/d/kept; echo x > docs/usb/asked
        { m-mem watch docs; m-mem watch stick; m-mem publish docs/usb/asked; } >&2
        echo x > docs/usb/neighbour; echo x > docs/last
        until find m -name last | grep -q .; do sleep 0.2; done
        umount stick; mount -t tmpfs c stick
        find m -type f -printf '%f\n' | sort | paste -sd ' '; m-mem published | grep -c 'is away'"#,
    );
    assert_eq!(said.succeeds().trim(), "asked kept last\n1");
}

#[test]
fn past_the_limit_the_ranker_chooses() {
    let (server, desktop) = desktop_with("max_files = 2", "true");
    server.world.sh("cd docs; for days in 1 2 9 12; do echo x > $days; touch -d \"$days days ago\" $days; done");
    desktop.sh("m-mem watch ../docs");
    assert_eq!(published(&desktop), "1 2");
}

#[test]
fn changes_while_the_daemon_was_down_or_the_kernels_queue_was_full_are_found() {
    let (server, mut desktop) = desktop_with("", "echo old > edited; echo old > kept");
    desktop.sh("m-mem watch ../docs; cat ../docs/kept");
    await_published(&desktop, "kept");
    desktop.unmount();
    server.world.sh("cd docs; echo new > edited; echo new > kept; mkdir d; echo new > d/made");
    desktop.remount();
    await_published(&desktop, "d/made edited kept");

    desktop.daemon().signal(Signal::SIGSTOP);
    server
        .world
        .sh("cd docs; for i in $(seq $(cat /proc/sys/fs/inotify/max_queued_events)); do : > a.tmp; : > b.tmp; done
        echo newer > kept; mkdir e; echo new > e/lost");
    desktop.daemon().signal(Signal::SIGCONT);
    await_published(&desktop, "d/made e/lost edited kept");
    await_text(&server.world, &format!("desktop/{}", copy_of(&server.world, "docs/kept")), "newer\n");
}

#[test]
fn past_the_kernels_limit_it_says_what_to_raise_and_still_finds_changes() {
    // The limit of a user namespace of its own holds for no other process.
    let said = World::new().try_sh_with_own_mounts(
        "unshare -rm bash -euo pipefail -c '
        echo 3 > /proc/sys/user/max_inotify_watches; mkdir -p docs/{1..9}; export M_MEM_STATE=$PWD/s
        m-mem mount m >&2; trap \"m-mem unmount >&2\" EXIT
        m-mem watch docs >&2; m-mem status
        for d in docs/*; do echo x > $d/f; done
        until test $(find m -type f | wc -l) = 9; do sleep 0.2; done'",
    );
    assert!(said.succeeds().contains("raise fs.inotify.max_user_watches"));
}
