//! What one device does shows on another.

use std::os::unix::fs::MetadataExt;

use ubidata_tests::{Device, KIB, MIB, noise, pair, sync, wait_for};

#[test]
fn a_tree_arrives_whole_also_on_a_device_that_joins_later() {
    let (server, desktop, laptop) = pair(&[]);
    for file in 0..300 {
        desktop.write(&format!("d{}/e{}/f{file}", file % 7, file % 3), noise(file, file as usize * 37));
    }
    desktop.write("large", noise(1, 9 * MIB + 1));
    desktop.sh(r#"mkdir empty; touch 'a b' '<&">' é $'new\nline' $'not-utf8-\xff'"#);
    let written = desktop.snapshot();

    sync([&desktop, &laptop]);
    laptop.snapshot().assert_same(&written);

    let tablet = Device::joined(&server.world, "tablet", &laptop.run(&["invite"]), &[]);
    sync([&tablet]);
    tablet.snapshot().assert_same(&written);
}

#[test]
fn symlinks_modes_and_times_travel() {
    let (_server, desktop, laptop) = pair(&[]);
    desktop
        .sh("mkdir -m 710 dir; echo 'echo hi' > dir/run; chmod 750 dir/run; ln -s dir/run link; ln -s nowhere dangling
        touch -d @1000000000.123456789 dir/run; touch -d @1100000000 dir");
    sync([&desktop, &laptop]);
    assert_eq!(laptop.sh("./link"), "hi");
    assert_eq!(laptop.sh("readlink link dangling"), "dir/run\nnowhere");
    assert_eq!(laptop.sh("stat -c '%a %.9Y' dir/run dir"), "750 1000000000.123456789\n710 1100000000.000000000");

    laptop.sh("chmod 600 dir/run; touch -d @1200000000 dir/run; ln -sfn dir link");
    sync([&laptop, &desktop]);
    assert_eq!(desktop.sh("stat -c '%a %Y' dir/run; readlink link"), "600 1200000000\ndir");
}

#[test]
fn edits_renames_and_deletes_replace_what_the_kernel_cached() {
    let (_server, desktop, laptop) = pair(&[]);
    desktop
        .sh("mkdir -p a/b gone; for f in a/b/moved grown cut same-size over gone/f deleted; do echo base > $f; done");
    sync([&desktop, &laptop]);
    laptop.snapshot();
    assert!(!laptop.path("new").exists());

    desktop.sh("mv a z; echo more >> grown; truncate -s 2 cut; echo BASE > same-size
        echo other > tmp; mv tmp over; rm -r gone deleted; echo new > new");
    sync([&desktop, &laptop]);

    assert_eq!(laptop.snapshot().paths(), ["cut", "grown", "new", "over", "same-size", "z", "z/b", "z/b/moved"]);
    assert_eq!(laptop.sh("cat grown same-size over new z/b/moved cut"), "base\nmore\nBASE\nother\nnew\nbase\nba");
    assert!(!laptop.path("a/b/moved").exists() && !laptop.path("deleted").exists());
    laptop.snapshot().assert_same(&desktop.snapshot());
}

#[test]
fn changes_are_pushed_both_ways_with_no_command() {
    let (_server, desktop, laptop) = pair(&[]);
    for (turn, (from, to)) in [(&desktop, &laptop), (&laptop, &desktop)].repeat(2).into_iter().enumerate() {
        from.write("note", format!("turn {turn}"));
        wait_for("the edit shows", || to.shows("note", format!("turn {turn}")));
    }
    desktop.sh("rm note");
    wait_for("the delete shows", || !laptop.path("note").exists());
    assert_eq!((desktop.status().conflicts, laptop.status().conflicts), (0, 0));
}

#[test]
fn every_name_and_size_is_known_without_its_content() {
    let (server, desktop, laptop) = pair(&["--budget", "16KiB"]);
    desktop.write("deep/down/file", noise(1, 200 * KIB));
    sync([&desktop, &laptop]);
    server.kill();

    assert_eq!(laptop.sh("find . -type f"), "./deep/down/file");
    assert_eq!(laptop.path("deep/down/file").metadata().unwrap().size(), 200 * KIB as u64);
    assert_eq!(laptop.state_of("deep/down/file"), "remote");
}

#[test]
fn a_device_that_joins_by_several_pages_keeps_the_folders_times() {
    let server = ubidata_tests::Server::start(&ubidata_tests::World::new());
    let desktop = server.device("desktop", &[]);
    // Large attributes fill a page with few files.
    desktop.sh("mkdir d; touch d/{1..100}; setfattr -n user.a -v $(printf %060000d 0) d/*; touch -d @5 d; m-mem sync");
    let laptop = server.device("laptop", &[]);
    sync([&laptop]);
    assert_eq!(laptop.sh("ls d | wc -l; stat -c %Y d"), "100\n5");
}
