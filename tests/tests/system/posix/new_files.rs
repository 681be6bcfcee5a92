//! A new file is written past the kernel's page cache, and whoever else opens it meanwhile goes through that cache.

use std::fs::File;
use std::io::Write;
use std::num::NonZeroUsize;
use std::os::unix::fs::FileExt;

use nix::sys::mman::{MapFlags, ProtFlags, mmap, munmap};
use ubidata_tests::{Server, World};

#[test]
fn a_reader_that_follows_the_writer_sees_each_byte_that_was_written() {
    const LINE: &[u8] = b"a line of a log, which ends inside a page\n";
    const LINES: usize = 3000;
    let laptop = Server::start(&World::new()).device("laptop", &[]);
    let mut writer = File::create(laptop.path("log")).unwrap();
    let (reader, mut read) = (File::open(laptop.path("log")).unwrap(), Vec::<u8>::new());
    std::thread::scope(|scope| {
        scope.spawn(move || (0..LINES).for_each(|_| writer.write_all(LINE).unwrap()));
        while read.len() < LINES * LINE.len() {
            // From before the end, so that the last page is asked for even while nothing is new.
            let (mut tail, from) = ([0; 4096], read.len().saturating_sub(1));
            let count = reader.read_at(&mut tail, from as u64).unwrap();
            read.extend(&tail[read.len() - from..count]);
        }
    });
    assert!(read == LINE.repeat(LINES));
}

#[test]
#[allow(unsafe_code)]
fn a_mapping_and_the_writer_see_each_other() {
    let laptop = Server::start(&World::new()).device("laptop", &[]);
    let writer = File::create(laptop.path("f")).unwrap();
    writer.write_all_at(b"----", 0).unwrap();
    let other = File::options().read(true).write(true).open(laptop.path("f")).unwrap();
    let (len, access) = (NonZeroUsize::new(4).unwrap(), ProtFlags::PROT_READ | ProtFlags::PROT_WRITE);
    // SAFETY: a new mapping, which nothing else in this process refers to. It is used within its length, until `munmap`.
    let seen = unsafe {
        let map = mmap(None, len, access, MapFlags::MAP_SHARED, &other, 0).unwrap();
        map.cast::<u8>().write_volatile(b'a');
        writer.write_all_at(b"b", 1).unwrap();
        map.cast::<u8>().add(2).write_volatile(b'c');
        writer.write_all_at(b"d", 3).unwrap();
        let seen = map.cast::<[u8; 4]>().read_volatile();
        munmap(map, len.get()).unwrap();
        seen
    };
    assert_eq!((&seen, &laptop.text("f")[..]), (b"abcd", "abcd"));
}
