//! A small edit to a large file costs few bytes, up from its writer and down to a device that hoards it.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use ubidata_tests::{Device, KIB, MIB, Server, World, noise, sync};

const SIZE_BYTES: usize = 16 * MIB;
const EDIT_AT: usize = SIZE_BYTES / 2 + 77;
const EDIT_BYTES: usize = 100;
/// Room for requests and a TLS handshake, but not for the chunk around the edit.
const MOST_BYTES: usize = 16 * KIB;

/// `edit` changes `disk` on a device, given its content, and returns the new content.
fn travels_as_a_delta(edit: impl Fn(&Device, Vec<u8>) -> Vec<u8>) {
    let server = Server::start(&World::new());
    let desktop = server.metered_device("desktop", &["--budget", "1GiB"]);
    let laptop = server.metered_device("laptop", &["--budget", "1GiB"]);
    let mut content = noise(1, SIZE_BYTES);
    desktop.0.write("disk", &content);
    sync([&desktop.0, &laptop.0]);
    laptop.0.sh("m-mem pin disk; m-mem hoard");
    assert!(desktop.1.take().up > SIZE_BYTES && laptop.1.take().down > SIZE_BYTES, "the proxies miss traffic");

    for ((writer, writer_wire), (reader, reader_wire)) in [(&desktop, &laptop), (&laptop, &desktop)] {
        content = edit(writer, content);
        sync([writer, reader]);
        assert!(reader.shows("disk", &content));
        for traffic in [writer_wire.take(), reader_wire.take()] {
            assert!((EDIT_BYTES..MOST_BYTES).contains(&(traffic.up + traffic.down)), "{traffic:?}");
        }
    }
}

fn with_insert(mut content: Vec<u8>) -> Vec<u8> {
    content.splice(EDIT_AT..EDIT_AT, noise(content.len() as u64, EDIT_BYTES));
    content
}

#[test]
fn a_rewrite_of_the_whole_file() {
    travels_as_a_delta(|device, old| {
        let new = with_insert(old);
        device.write("disk", &new);
        new
    });
}

#[test]
fn an_edit_in_place() {
    travels_as_a_delta(|device, mut content| {
        let patch = noise(2 + u64::from(content[EDIT_AT]), EDIT_BYTES);
        File::options().write(true).open(device.path("disk")).unwrap().write_all_at(&patch, EDIT_AT as u64).unwrap();
        content[EDIT_AT..][..EDIT_BYTES].copy_from_slice(&patch);
        content
    });
}

#[test]
fn an_editors_save_by_rename() {
    travels_as_a_delta(|device, old| {
        let new = with_insert(old);
        device.write(".disk.tmp", &new);
        fs::rename(device.path(".disk.tmp"), device.path("disk")).unwrap();
        new
    });
}

#[test]
fn an_edit_made_offline() {
    travels_as_a_delta(|device, old| {
        let new = with_insert(old);
        device.run(&["offline"]);
        device.write("disk", &new);
        device.run(&["online"]);
        new
    });
}
