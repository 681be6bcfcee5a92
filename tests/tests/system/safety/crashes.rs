//! Either program dies, or stops, with work under way.

use std::fs;
use std::sync::atomic::{AtomicUsize, Ordering};

use ubidata_tests::{KIB, noise, pair, sync, wait_for};

#[test]
fn s12_no_call_that_returned_is_lost_when_either_side_is_killed() {
    let (mut server, desktop, mut laptop) = pair(&[]);
    let (root, done) = (laptop.path(""), AtomicUsize::new(0));
    let content = |i: usize| noise(i as u64, i % 7 * 9 * KIB);
    for round in 0..6 {
        let target = done.load(Ordering::SeqCst) + 10 + 15 * round;
        std::thread::scope(|scope| {
            scope.spawn(|| {
                let save = |i| {
                    fs::write(root.join("tmp"), content(i))
                        .and_then(|()| fs::rename(root.join("tmp"), root.join(format!("f{i}"))))
                };
                while save(done.load(Ordering::SeqCst)).is_ok() {
                    done.fetch_add(1, Ordering::SeqCst);
                }
            });
            wait_for("files are saved", || done.load(Ordering::SeqCst) >= target);
            if round % 2 == 1 {
                server.restart();
            }
            laptop.kill();
        });
        laptop.remount();
    }
    sync([&laptop, &desktop]);
    desktop.sh("m-mem pin .; m-mem hoard");
    assert!((0..done.into_inner()).all(|i| desktop.shows(&format!("f{i}"), content(i))));
    assert_eq!(laptop.status().conflicts, 0);
    laptop.run(&["check"]);
}

#[test]
fn s13_unmount_says_how_many_changes_wait_and_they_go_out_later() {
    let (mut server, desktop, mut laptop) = pair(&[]);
    sync([&laptop]);
    server.kill();
    laptop.sh("echo 1 > a; echo 2 > b; mkdir c");
    assert!(laptop.unmount().contains("3 changes"));
    server.restart();
    laptop.remount();
    wait_for("they arrive", || desktop.shows("b", "2\n") && desktop.path("c").is_dir());
}
