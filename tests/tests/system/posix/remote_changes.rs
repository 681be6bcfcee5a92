//! What a program sees while another device changes its files.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, Ordering};

use ubidata_tests::{KIB, MIB, noise, pair, sync};

#[test]
fn a_change_shows_whatever_the_kernel_had_cached() {
    let (_server, desktop, laptop) = pair(&[]);
    let look = "ls -R; stat -c '%n %a %h %s %Y' f l; cat f; readlink l; getfattr -d f; test -e new && echo new || true";
    desktop.sh("mkdir d; echo aaaa > f; ln -s one l; touch -hd @1 f l");
    for change in [
        "true",
        "echo bbbb > f; touch -d @1 f",
        "chmod 600 f",
        "ln f d/g",
        "ln -sf two l",
        "touch new",
        "setfattr -n user.a -v 1 f",
        "mv d e",
        "rm new e/g",
    ] {
        desktop.sh(change);
        sync([&desktop, &laptop]);
        assert_eq!(laptop.sh(look), desktop.sh(look), "after `{change}`");
    }
}

#[test]
fn p3_a_reader_keeps_its_version_through_a_remote_edit_rename_and_delete() {
    let (_server, desktop, laptop) = pair(&["--budget", "1kB"]);
    desktop.write("f", noise(1, 6 * MIB));
    sync([&desktop, &laptop]);
    let (mut reader, mut read) = (File::open(laptop.path("f")).unwrap(), Vec::new());
    for change in ["head -c 6M /dev/zero 1<> f", "mv f g", "rm g"] {
        desktop.sh(change);
        sync([&desktop, &laptop]);
        (&mut reader).take(2 * MIB as u64).read_to_end(&mut read).unwrap();
    }
    assert!(read == noise(1, 6 * MIB));
}

#[test]
fn p3_a_writer_follows_a_remote_rename_and_outlives_a_remote_delete() {
    let (_server, desktop, laptop) = pair(&[]);
    desktop.sh("mkdir d; echo 0 > d/f; m-mem sync");
    sync([&laptop]);
    let mut writer = File::options().append(true).open(laptop.path("d/f")).unwrap();
    for (change, line) in [("mv d/f d/g", "1\n"), ("rm -r d", "2\n")] {
        desktop.sh(change);
        sync([&desktop, &laptop]);
        writer.write_all(line.as_bytes()).unwrap();
        sync([&laptop, &desktop]);
    }
    assert_eq!(desktop.sh("grep -r ''"), "d/g:0\nd/g:1\nd/g:2");
}

#[test]
fn p2_a_file_saved_again_during_its_upload_arrives_only_in_states_that_it_had() {
    const SIZE_BYTES: usize = 512 * KIB;
    let (_server, desktop, laptop) = pair(&[]);
    desktop.write("f", vec![0; 8 * SIZE_BYTES]);
    sync([&desktop, &laptop]);
    let done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        // Front to back, so in any true state the values fall from front to back, by one at most.
        scope.spawn(|| {
            for value in (1..=u8::MAX).cycle().take_while(|_| !done.load(Ordering::SeqCst)) {
                let file = File::options().write(true).open(desktop.path("f")).unwrap();
                (0..8).for_each(|part| file.write_all_at(&vec![value; SIZE_BYTES], part * SIZE_BYTES as u64).unwrap());
            }
        });
        let seen = (0..10).map(|_| {
            let synced =
                [&desktop, &laptop].iter().all(|device| device.try_run(&["sync", "--timeout", "60s"]).status.success());
            let mut values = fs::read(laptop.path("f")).unwrap_or_default();
            values.dedup();
            (synced, values)
        });
        let seen: Vec<_> = seen.collect();
        done.store(true, Ordering::SeqCst);
        let was_real =
            |values: &[u8]| matches!(values, [_]) || matches!(*values, [new, old] if new == old % u8::MAX + 1);
        assert!(seen.iter().all(|(synced, values)| *synced && was_real(values)), "{seen:?}");
    });
    sync([&desktop, &laptop]);
    assert!(laptop.shows("f", desktop.read("f")));
    assert_eq!(laptop.snapshot().paths(), ["f"]);
}
