//! Files that never leave the device.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};

use ubidata_tests::{MIB, noise, pair, sync};

#[test]
fn p8_sockets_and_fifos_work_and_stay_here() {
    let (_server, desktop, laptop) = pair(&[]);
    desktop.sh("mkdir .gnupg; mkfifo pipe");
    let agent = UnixListener::bind(desktop.path(".gnupg/S.agent")).unwrap();
    sync([&desktop, &laptop]);
    laptop.sh("touch .gnupg/other; m-mem sync");
    sync([&desktop]);
    UnixStream::connect(desktop.path(".gnupg/S.agent")).unwrap().write_all(b"hi").unwrap();
    assert_eq!(std::io::read_to_string(agent.accept().unwrap().0).unwrap(), "hi");
    assert_eq!(desktop.sh("echo through > pipe & cat pipe"), "through");
    assert_eq!(laptop.snapshot().paths(), [".gnupg", ".gnupg/other"]);
    assert_eq!(desktop.state_of("pipe"), "local");
}

#[test]
fn p8_a_device_node_works_and_stays_here() {
    ubidata_tests::require_root();
    let (_server, desktop, laptop) = pair(&[]);
    assert_eq!(desktop.sh("mknod zero c 1 5; head -c 3 zero | wc -c; stat -c %t:%T zero"), "3\n1:5");
    sync([&desktop, &laptop]);
    assert!(laptop.snapshot().paths().is_empty());
}

#[test]
fn a_cache_stays_here_and_is_never_evicted() {
    let (_server, desktop, mut laptop) = pair(&["--budget", "1kB"]);
    laptop.write("p/.cache/big", noise(1, MIB));
    laptop.sh("m-mem sync; m-mem evict .; m-mem hoard; m-mem offline");
    laptop.unmount();
    laptop.remount();
    assert!(laptop.shows("p/.cache/big", noise(1, MIB)));
    sync([&desktop]);
    assert_eq!(desktop.snapshot().paths(), ["p"]);
}

#[test]
fn the_users_patterns_extend_the_defaults_and_a_bad_one_is_named() {
    let (_server, desktop, mut laptop) = pair(&[]);
    laptop.unmount();
    let patterns = laptop.state().join("local-only");
    fs::write(&patterns, "target/\n[oops\n").unwrap();
    laptop.try_run(&["mount", "laptop"]).fails(1, &["local-only", "line 2"]);
    fs::write(&patterns, "\u{feff}target/\r\n*.iso\r\n!keep.iso\r\n").unwrap();
    laptop.remount();
    laptop.sh("mkdir -p p/target .cache; touch p/target/f a.iso keep.iso target");
    sync([&laptop, &desktop]);
    assert_eq!(desktop.snapshot().paths(), ["keep.iso", "p", "target"]);
}

#[test]
fn a_file_moved_across_the_boundary_comes_or_goes_and_its_handle_follows() {
    let (_server, desktop, laptop) = pair(&[]);
    desktop.sh("mkdir .cache; echo old > out; echo leaving > in; echo new > .cache/f; m-mem sync; m-mem evict in");
    let mut handle = File::options().append(true).open(desktop.path(".cache/f")).unwrap();
    fs::rename(desktop.path(".cache/f"), desktop.path("out")).unwrap();
    fs::rename(desktop.path("in"), desktop.path(".cache/in")).unwrap();
    handle.write_all(b"more\n").unwrap();
    sync([&desktop, &laptop]);
    assert_eq!(laptop.sh("grep -r ''"), "out:new\nout:more");
    let mut text = String::new();
    File::open(desktop.path(".cache/in")).unwrap().read_to_string(&mut text).unwrap();
    assert_eq!((text.as_str(), desktop.state_of(".cache/in").as_str()), ("leaving\n", "local"));
}

#[test]
fn mv_takes_a_folder_across_the_boundary_either_way() {
    let (_server, desktop, laptop) = pair(&[]);
    desktop
        .sh("mkdir -p .cache/out in; echo 1 > .cache/out/f; echo 2 > in/f; m-mem sync; mv .cache/out .; mv in .cache/");
    sync([&desktop, &laptop]);
    assert_eq!(laptop.snapshot().paths(), ["out", "out/f"]);
    assert_eq!(desktop.text(".cache/in/f"), "2\n");
}

#[test]
fn a_folder_deleted_elsewhere_stays_while_it_holds_local_files() {
    let (_server, desktop, mut laptop) = pair(&[]);
    laptop.sh("mkdir -p a/b/.cache; echo 1 > a/b/synced; echo 2 > a/b/.cache/f; m-mem sync");
    desktop.sh("m-mem sync; rm -r a; m-mem sync; touch other; m-mem sync");
    sync([&laptop]);
    laptop.unmount();
    laptop.remount();
    assert_eq!(laptop.sh("grep -r ''"), "a/b/.cache/f:2");
    laptop.sh("rm -r a; m-mem check");
    sync([&laptop, &desktop]);
    assert_eq!([desktop.snapshot().paths(), laptop.snapshot().paths()], [["other"]; 2]);
}

#[test]
fn a_local_node_gives_way_to_a_synced_one_of_the_same_name() {
    let (_server, desktop, laptop) = pair(&[]);
    laptop.sh("mkfifo f");
    desktop.sh("echo synced > f; m-mem sync");
    sync([&laptop]);
    assert_eq!(laptop.sh("test -p f.conflict-*; cat f"), "synced");
}
