//! The calls that a local disk offers, on one device and across two.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::num::NonZeroUsize;
use std::os::unix::fs::{FileExt, MetadataExt};

use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, FcntlArg, RenameFlags, fcntl, renameat2};
use nix::libc;
use nix::sys::mman::{MapFlags, ProtFlags, mmap, munmap};
use nix::unistd::{Whence, lseek};
use ubidata_tests::{MIB, noise, pair, sync};

#[test]
fn hard_links_are_one_file_on_every_device() {
    let (_server, desktop, laptop) = pair(&[]);
    desktop.sh("echo one > a; mkdir d; ln a d/b; ln a c; m-mem sync");
    sync([&laptop]);
    assert_eq!(laptop.sh("test a -ef d/b; echo two >> c; rm c; stat -c %h a"), "2");
    sync([&laptop, &desktop]);
    assert_eq!(desktop.sh("test a -ef d/b; stat -c %h a; cat d/b"), "2\none\ntwo");
    desktop.sh("sed -i s/one/saved/ a");
    sync([&desktop, &laptop]);
    assert_eq!(laptop.sh("stat -c %h a d/b; head -qn 1 a d/b"), "1\n1\nsaved\none");
}

#[test]
fn user_attributes_and_nanoseconds_travel() {
    let (_server, desktop, laptop) = pair(&[]);
    desktop.sh(
        "echo x > f; mkdir d; setfattr -n user.a -v 0x00ff3c26 f d; setfattr -n user.b f; touch -d @-5.123456789 f d",
    );
    sync([&desktop, &laptop]);
    assert_eq!(
        laptop.sh("getfattr -de hex f | grep user; stat -c %.9Y f d"),
        "user.a=0x00ff3c26\nuser.b=0x\n-5.123456789\n-5.123456789"
    );
    laptop.sh("setfattr -x user.a f; m-mem sync");
    sync([&desktop]);
    desktop.try_sh("getfattr -n user.a f").fails(1, &["no such attribute"]);
    desktop.try_sh("setfattr -n system.other -v 1 f").fails(1, &["not supported"]);
}

#[test]
fn holes_stay_holes_here_and_there() {
    let (_server, desktop, laptop) = pair(&[]);
    desktop.write("f", noise(1, 4 * MIB));
    desktop.sh("fallocate -p -o 1M -l 3M f; truncate -s 32M f; echo end >> f; fallocate -l 1M g");
    sync([&desktop, &laptop]);
    assert!(laptop.shows("f", desktop.read("f")) && laptop.shows("g", vec![0; MIB]));
    for device in [&desktop, &laptop] {
        let (file, mib) = (File::open(device.path("f")).unwrap(), MIB as i64);
        assert!((mib..=2 * mib).contains(&lseek(&file, 0, Whence::SeekHole).unwrap()));
        assert!((31 * mib..=32 * mib).contains(&lseek(&file, 4 * mib, Whence::SeekData).unwrap()));
        assert_eq!(lseek(&file, 33 * mib, Whence::SeekData), Err(Errno::ENXIO));
    }
    assert!(desktop.path("f").metadata().unwrap().blocks() * 512 < 4 * MIB as u64);
}

#[test]
fn copy_file_range_copies_content_that_is_not_here_yet() {
    let (_server, desktop, laptop) = pair(&["--budget", "1kB"]);
    desktop.write("from", noise(1, 3 * MIB));
    sync([&desktop, &laptop]);
    let (from, to) = (File::open(laptop.path("from")).unwrap(), File::create(laptop.path("to")).unwrap());
    // Between two files, this is `copy_file_range`.
    std::io::copy(&mut &from, &mut &to).unwrap();
    drop(to);
    sync([&laptop, &desktop]);
    assert!(desktop.shows("to", noise(1, 3 * MIB)));
}

#[test]
fn renames_can_refuse_to_replace_or_exchange() {
    let (_server, desktop, laptop) = pair(&[]);
    desktop.sh("echo file > a; mkdir b; echo inside > b/f; m-mem sync");
    let rename = |flags| renameat2(AT_FDCWD, &desktop.path("a"), AT_FDCWD, &desktop.path("b"), flags);
    assert_eq!(rename(RenameFlags::RENAME_NOREPLACE), Err(Errno::EEXIST));
    rename(RenameFlags::RENAME_EXCHANGE).unwrap();
    sync([&desktop, &laptop]);
    assert_eq!(laptop.sh("cat a/f b"), "inside\nfile");
}

#[test]
fn locks_exclude_within_the_device() {
    let (_server, desktop, _laptop) = pair(&[]);
    let open = || File::options().write(true).create(true).truncate(false).open(desktop.path("f")).unwrap();
    let (one, other) = (open(), open());
    one.lock().unwrap();
    assert!(other.try_lock().is_err());
    let range = libc::flock { l_type: libc::F_WRLCK as i16, l_whence: 0, l_start: 5, l_len: 5, l_pid: 0 };
    fcntl(&one, FcntlArg::F_OFD_SETLK(&range)).unwrap();
    assert_eq!(fcntl(&other, FcntlArg::F_OFD_SETLK(&range)), Err(Errno::EAGAIN));
    drop(one);
    ubidata_tests::wait_for("the locks go", || {
        other.try_lock().is_ok() && fcntl(&other, FcntlArg::F_OFD_SETLK(&range)).is_ok()
    });
}

#[test]
#[allow(unsafe_code)]
fn p7_bytes_written_through_a_mapping_after_close_sync() {
    let (_server, desktop, laptop) = pair(&[]);
    desktop.write("f", [b'-'; 8192]);
    sync([&desktop]);
    let file = File::options().read(true).write(true).open(desktop.path("f")).unwrap();
    let (len, access) = (NonZeroUsize::new(8192).unwrap(), ProtFlags::PROT_READ | ProtFlags::PROT_WRITE);
    // SAFETY: a new mapping, which nothing else in this process refers to.
    let map = unsafe { mmap(None, len, access, MapFlags::MAP_SHARED, &file, 0) }.unwrap();
    drop(file);
    // SAFETY: the offset is within the mapping, which lives until the `munmap` below.
    let poke = |at, byte| unsafe { map.cast::<u8>().add(at).write_volatile(byte) };
    poke(10, b'a');
    sync([&desktop, &laptop]);
    assert_eq!(laptop.read("f")[10], b'a');
    poke(5000, b'b');
    // SAFETY: it is the mapping made above, and is not used again.
    unsafe { munmap(map, len.get()) }.unwrap();
    ubidata_tests::wait_for("the last write arrives unasked", || laptop.read("f")[5000] == b'b');
}

#[test]
fn p3_a_handle_outlives_a_rename_or_unlink_here() {
    let (_server, desktop, laptop) = pair(&[]);
    desktop.sh("echo hello > f; m-mem sync; m-mem evict f");
    let file = File::options().read(true).write(true).open(desktop.path("f")).unwrap();
    desktop.sh("mv f g; rm g; m-mem sync");
    file.write_all_at(b"J", 0).unwrap();
    file.set_len(4).unwrap();
    assert_eq!((std::io::read_to_string(&file).unwrap(), file.metadata().unwrap().nlink()), ("Jell".into(), 0));
    sync([&desktop, &laptop]);
    assert!(laptop.snapshot().paths().is_empty());
}

#[test]
fn inode_numbers_and_times_hold_across_syncs_edits_and_remounts() {
    let (_server, desktop, mut laptop) = pair(&[]);
    desktop.sh("mkdir theirs; echo 1 > theirs/f; m-mem sync");
    laptop.sh("m-mem sync; m-mem offline; mkdir mine; echo 2 > mine/f");
    let list = |fields| format!("find . -printf '%p {fields}\\n' | sort");
    let before = laptop.sh(&list("%i %T@ %C@"));
    laptop.sh("m-mem online; m-mem sync; m-mem evict .");
    laptop.unmount();
    laptop.remount();
    assert_eq!(laptop.sh(&list("%i %T@ %C@")), before);
    let before = laptop.sh(&list("%i"));
    assert_eq!(laptop.sh(&format!("echo 3 >> theirs/f; m-mem sync >&2; {}", list("%i"))), before);
}

#[test]
fn a_listing_has_each_lasting_name_once_while_the_folder_changes() {
    let (_server, desktop, laptop) = pair(&[]);
    desktop.sh("mkdir d; cd d; touch keep{1..600} go{1..600}; m-mem sync");
    sync([&laptop]);
    let mut listed = Vec::new();
    for (index, entry) in fs::read_dir(laptop.path("d")).unwrap().enumerate() {
        listed.push(entry.unwrap().file_name().into_string().unwrap());
        if index == 100 {
            laptop.sh("rm d/go{1..300}; touch d/here{1..100}");
            desktop.sh("rm d/go{301..600}; touch d/there{1..100}");
            sync([&desktop, &laptop]);
        }
    }
    assert_eq!(listed.iter().collect::<BTreeSet<_>>().len(), listed.len());
    assert_eq!(listed.iter().filter(|name| name.starts_with("keep")).count(), 600);
    assert_eq!(laptop.sh("ls d | wc -l"), "800");
}

#[test]
fn statfs_shows_the_disk_that_writes_land_on() {
    let (_server, desktop, _laptop) = pair(&[]);
    let [mount, disk] = [desktop.path(""), desktop.state()].map(|path| nix::sys::statvfs::statvfs(&path).unwrap());
    assert_eq!(mount.blocks() * mount.fragment_size() / 4096, disk.blocks() * disk.fragment_size() / 4096);
    assert_eq!(mount.name_max(), 255);
}

#[test]
fn p6_any_name_syncs_byte_for_byte() {
    let (_server, desktop, laptop) = pair(&[]);
    desktop.sh(
        r#"for n in $'\xff\xfe' $'a\nb' '<a b="c">&amp;' $'\x01\x7f' ' ' %41 ']]>' $'e\xcc\x81' $'\xc3\xa9' case; do
        mkdir "$n"; echo "$n" > "$n/$n"; ln -s "$n" "$n/link"; done; m-mem sync; mv case CASE; mkdir Case"#,
    );
    sync([&desktop, &laptop]);
    laptop.snapshot().assert_same(&desktop.snapshot());
    assert_eq!(laptop.snapshot().paths().len(), 31);
}

#[test]
fn owners_and_sticky_bits_hold_for_other_users_and_owners_stay_local() {
    ubidata_tests::require_root();
    let (_server, desktop, laptop) = pair(&["--allow-other"]);
    let nobody = "setpriv --reuid 65534 --regid 65534 --clear-groups";
    laptop.sh(&format!("chmod 755 .; mkdir -m 1777 tmp; echo 1 > tmp/mine; {nobody} sh -c 'echo 2 > tmp/theirs'"));
    laptop.try_sh(&format!("{nobody} rm -f tmp/mine")).fails(1, &["not permitted"]);
    assert_eq!(
        laptop.sh(&format!("chmod 6777 tmp/mine; {nobody} sh -c 'echo 3 >> tmp/mine'; stat -c %a tmp/mine")),
        "777"
    );
    sync([&laptop, &desktop]);
    assert_eq!(laptop.sh("stat -c %u tmp/theirs"), "65534");
    assert_eq!(desktop.sh("stat -c %u tmp/theirs; stat -c %a tmp"), format!("{}\n1777", nix::unistd::geteuid()));
}

#[test]
fn p7_a_file_that_could_be_mapped_for_writing_is_all_here() {
    let (_server, desktop, laptop) = pair(&["--budget", "1kB"]);
    desktop.write("f", noise(1, 4 * MIB));
    sync([&desktop, &laptop]);
    let file = File::options().read(true).write(true).open(laptop.path("f")).unwrap();
    laptop.sh("m-mem hoard; m-mem offline");
    file.write_all_at(b"offline", 3 * MIB as u64).unwrap();
}

#[test]
fn a_huge_sparse_file_syncs_and_shrinks_without_its_holes_being_read_or_copied() {
    let (server, desktop, laptop) = pair(&["--budget", "1kB"]);
    desktop.sh("truncate -s 64G image; echo end >> image; m-mem sync --timeout 60s");
    sync([&laptop]);
    assert_eq!(laptop.sh("tail -c 4 image"), "end");
    desktop.sh("m-mem offline; truncate -s 1M image");
    assert!(server.world.sh("du -sm desktop.state/content | cut -f 1").parse::<usize>().unwrap() < 64);
}
